"""Values that are worked out on first use."""

from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, TypeVar

T = TypeVar("T")
Owner = TypeVar("Owner")
Key = TypeVar("Key")


class once(cached_property[T]):
    """A cached property without Python 3.11's lock, for which all threads would have to queue."""

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        return vars(instance).setdefault(self.attrname, self.func(instance))


def remembered(compute: Callable[[Owner, Key], T]) -> Callable[[Owner, Key], T]:
    """Cache a function of an object and a key. The values are kept in the object."""

    @wraps(compute)
    def cached(owner: Owner, key: Key) -> T:
        known = vars(owner).setdefault(f"_remembered_{compute.__name__}", {})
        if key not in known:
            known[key] = compute(owner, key)
        return known[key]

    return cached
