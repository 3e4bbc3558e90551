"""The exceptions, and helpers that word their messages."""

import contextlib
import difflib
import logging
from collections.abc import Iterable, Iterator

log = logging.getLogger("omnisa")


class InputError(ValueError):
    """A mistake in a file, a name or a value. The message says where, and how to fix it."""


class RunError(RuntimeError):
    """A run could not finish."""


CALLED_WITH = "omnisa called this with"  # starts the note on an exception in a user's code


def in_users_code(error: BaseException) -> bool:
    return any(note.startswith(CALLED_WITH) for note in getattr(error, "__notes__", ()))


def some(names: Iterable[object], limit: int = 12) -> str:
    """The names joined by commas, cut off after `limit` as "and 3 more"."""
    listed = [str(name) for name in names]
    more = f" and {len(listed) - limit:,} more" if len(listed) > limit else ""
    return ", ".join(listed[:limit]) + more


def unknown(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a name that does not exist, with the nearest one that does."""
    choices = list(dict.fromkeys(valid))
    folded = {choice.casefold(): choice for choice in reversed(choices)}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    hint = f" Did you mean {folded[near[0]]!r}?" if near else ""
    listed = f"Choose from: {some(choices, 30)}." if choices else "There are none."
    return InputError(f"unknown {kind} {name!r}.{hint} {listed}")


@contextlib.contextmanager
def at(place: object) -> Iterator[None]:
    """Prefix `place` to the message of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        if not place:
            raise
        raise InputError(f"{place}: {error}") from None
