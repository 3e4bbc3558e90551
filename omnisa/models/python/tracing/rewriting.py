"""Rewriting a function's source so that each `if` is run along both sides, and merged, by itself.

Otherwise a function with ten of them would be run 1,024 times. A function whose source is not
available is traced unchanged.
"""

import ast
import dis
import functools
import linecache
import types
from collections.abc import Iterable, Iterator
from typing import Any

from omnisa.models.python.functions import codes_in
from omnisa.util.quiet import no_warnings

# Names in the rewritten code. They are no identifiers, and so cannot clash with the user's.
RUN_AND_MERGE = "<run and merge>"
MERGING = "<merging>"
ITEM = "<item>"
_BRANCH = "<branch>"
_SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef, ast.Lambda, ast.comprehension)
_IMMOVABLE = (  # these would mean something else in a nested function
    *(ast.Return, ast.Yield, ast.YieldFrom, ast.Await, ast.Global, ast.Nonlocal, ast.NamedExpr),
    *(ast.Import, ast.ImportFrom, ast.FunctionDef, ast.ClassDef, ast.AnnAssign, ast.Match),
)


def _within(nodes: Iterable[ast.AST], stop_at: tuple[type, ...]) -> Iterator[ast.AST]:
    """Walk the nodes and their descendants, without entering those of the types in `stop_at`."""
    for node in nodes:
        yield node
        if not isinstance(node, stop_at):
            yield from _within(ast.iter_child_nodes(node), stop_at)


def _assigned(nodes: Iterable[ast.AST]) -> set[str]:
    names = (node for node in _within(nodes, _SCOPES) if isinstance(node, ast.Name))
    return {name.id for name in names if not isinstance(name.ctx, ast.Load)}


def _leaves_loop(nodes: Iterable[ast.AST], kind: Any) -> bool:
    return any(isinstance(node, kind) for node in _within(nodes, (ast.For, ast.While)))


def _is_movable(nodes: Iterable[ast.AST]) -> bool:
    inside, scoped = list(_within(nodes, ())), ("super", "locals", "eval", "exec")
    return not any(isinstance(n, _IMMOVABLE) or getattr(n, "id", "") in scoped for n in inside)


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


class _ContinueToReturn(ast.NodeTransformer):
    """Turns `continue` into `return`, in a loop's body that becomes a function."""

    def visit_Continue(self, node: ast.Continue) -> ast.AST:
        return ast.copy_location(ast.Return(None), node)

    def visit_For(self, node: ast.AST) -> ast.AST:
        return node

    visit_While = visit_For


class _Rewriter(ast.NodeTransformer):
    """Moves each branching statement into a nested function, for `run_and_merge` to call."""

    def __init__(self) -> None:
        self.globals: set[str] | None = None  # the current function's `global` names, if in one

    def visit_ClassDef(self, node: ast.ClassDef) -> ast.AST:
        outer, self.globals = self.globals, None
        self.generic_visit(node)
        self.globals = outer
        return node

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        own = list(_within(node.body, _SCOPES))
        shared = [one for one in own if isinstance(one, ast.Global | ast.Nonlocal)]
        local = _assigned(node.body).difference(*(one.names for one in shared))
        outer = self.globals
        self.globals = {name for one in shared if isinstance(one, ast.Global) for name in one.names}
        self.generic_visit(node)
        self.globals = outer
        # An annotation makes a name local, even if only the branches set it.
        node.body[:0] = [ast.parse(f"{name}: 0").body[0] for name in sorted(local)]
        if outer is not None:
            node.decorator_list.append(ast.Name(MERGING, ast.Load()))
        return node

    def _as_branch(self, body: list[ast.stmt], assigned: set[str]) -> list[ast.stmt]:
        assert self.globals is not None
        branch: Any = ast.parse("def f(): pass").body[0]
        kinds = {ast.Global: assigned & self.globals, ast.Nonlocal: assigned - self.globals}
        declared = [kind(sorted(names)) for kind, names in kinds.items() if names]
        branch.name, branch.body = _BRANCH, [*declared, *body]
        run = ast.Expr(_call(RUN_AND_MERGE, ast.Name(_BRANCH, ast.Load())))
        return [ast.copy_location(statement, body[0]) for statement in (branch, run)]

    def visit_If(self, node: ast.If) -> Any:
        movable = _is_movable([node]) and not _leaves_loop([node], ast.Break | ast.Continue)
        assigned = _assigned([node])
        self.generic_visit(node)
        return self._as_branch([node], assigned) if movable and self.globals is not None else node

    def visit_For(self, node: ast.For) -> ast.AST:
        body = node.body
        skips = _leaves_loop(body, ast.Continue) and not _leaves_loop(body, ast.Break)
        movable, assigned = skips and _is_movable(body), _assigned(body)
        self.generic_visit(node)
        if movable and self.globals is not None:
            node.body = self._as_branch(list(map(_ContinueToReturn().visit, node.body)), assigned)
        return node

    def visit_IfExp(self, node: ast.expr) -> ast.AST:
        movable = self.globals is not None and _is_movable([node])
        self.generic_visit(node)
        action: Any = ast.parse("lambda: 0", mode="eval").body
        action.body = node
        return ast.copy_location(_call(RUN_AND_MERGE, action), node) if movable else node

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        """Route indexing through `subscript`: lists, tuples and dicts cannot look up a tracer."""
        self.generic_visit(node)
        if self.globals is None or not isinstance(node.ctx, ast.Load):
            return node
        return ast.copy_location(_call(ITEM, node.value, node.slice), node)


def _bytecode_summary(code: types.CodeType) -> list[Any]:
    """The parts of the bytecode that do not depend on how much of the file was compiled."""
    telling = ("_OP", "_FAST", "_CONST", "_DEREF", "_SMALL_INT")
    return [
        (part.co_names, step.opname, step.argrepr)
        for part in codes_in(code)
        for step in dis.get_instructions(part)
        if any(word in step.opname for word in telling) and not hasattr(step.argval, "co_code")
    ]


@functools.lru_cache(maxsize=32)
def _compiled(source: str, file: str) -> list[dict[tuple[str, int], types.CodeType]]:
    """A file's code objects by name and first line: the original ones, and the rewritten."""
    try:
        with no_warnings():  # Python gave them when it first compiled the file
            rewritten = ast.fix_missing_locations(_Rewriter().visit(ast.parse(source)))
            modules = [compile(x, file, "exec", dont_inherit=True) for x in (source, rewritten)]
    except (SyntaxError, ValueError):
        return [{}, {}]
    return [{(c.co_name, c.co_firstlineno): c for c in codes_in(module)} for module in modules]


def rewritten(code: types.CodeType) -> types.CodeType:
    """The rewritten code; or the original, if its source is missing or has been edited since."""
    linecache.checkcache(code.co_filename)
    return _rewritten(code, "".join(linecache.getlines(code.co_filename)), code.co_filename)


@functools.lru_cache(maxsize=256)
def _rewritten(code: types.CodeType, source: str, file: str) -> types.CodeType:
    key = code.co_name, code.co_firstlineno
    old, new = (codes.get(key) for codes in _compiled(source, file))
    same = old and code.co_name != "<lambda>" and _bytecode_summary(old) == _bytecode_summary(code)
    return new if same and new and new.co_freevars == code.co_freevars else code
