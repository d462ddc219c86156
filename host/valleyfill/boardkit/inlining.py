"""Moves each function that is called from only one place to that place, which saves some 40 bytes of heap.

A function is left alone unless its name has no other use in the whole firmware, and its caller is in the same
linked module. So is any function or call of a form that is not handled here.
"""

import ast
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from valleyfill.boardkit.linking import bound_names
from valleyfill.boardkit.names import BOOT_FUNCTION
from valleyfill.boardkit.shortening import names_to_keep, rename_variable

_SCOPES = (
    ast.FunctionDef,
    ast.ClassDef,
    ast.Lambda,
    ast.ListComp,
    ast.SetComp,
    ast.DictComp,
    ast.GeneratorExp,
)
_SHARING = (ast.Global, ast.Nonlocal, ast.NamedExpr)
_RESULT = "_inlined_result"


def inline(sources: Mapping[str, str]) -> dict[str, str]:
    """The sources must be all of the linked firmware."""
    trees = {name: ast.parse(source) for name, source in sources.items()}
    nodes = [node for tree in trees.values() for node in ast.walk(tree)]
    kept = names_to_keep(nodes, set(trees)) | {BOOT_FUNCTION}
    globals_ = set().union(*(bound_names(tree.body) for tree in trees.values()))
    members = Counter(_member_name(node) for node in nodes)
    for tree in trees.values():
        variables = Counter(node.id for node in ast.walk(tree) if isinstance(node, ast.Name))
        holders: list[ast.Module | ast.ClassDef] = [tree]
        holders += [node for node in tree.body if isinstance(node, ast.ClassDef)]
        functions = {f: holder for holder in holders for f in holder.body if isinstance(f, ast.FunctionDef)}
        inliner = _Inliner()
        for function, holder in functions.items():
            name = function.name
            if name in kept or not _is_plain(function):
                continue
            if holder is tree and members[name] == 1 and variables[name] == 1:
                inliner.callees[name] = function
            elif holder is not tree and members[name] == 2 and name not in globals_:
                inliner.callees[f".{name}"] = function
        for function in functions:
            inliner.fill(function)
        for holder in holders:
            holder.body = [node for node in holder.body if node not in inliner.moved] or [ast.Pass()]
    return {name: ast.unparse(ast.fix_missing_locations(tree)) + "\n" for name, tree in trees.items()}


def _member_name(node: ast.AST) -> str:
    match node:
        case ast.FunctionDef(name) | ast.ClassDef(name) | ast.Attribute(attr=name) | ast.alias(name):
            return name
    return ""


def _is_plain(function: ast.FunctionDef) -> bool:
    """Whether it has only positional parameters, and nothing that depends on a scope of its own."""
    parameters = function.args
    if function.decorator_list or parameters.posonlyargs or parameters.kwonlyargs:
        return False
    return not (parameters.vararg or parameters.kwarg) and not any(
        isinstance(node, (*_SCOPES, *_SHARING, ast.Import, ast.Delete))
        or (isinstance(node, ast.Name) and node.id in ("super", "locals"))
        for node in _within(function.body)
    )


def _within(body: list[ast.stmt]) -> Iterator[ast.AST]:
    return (node for statement in body for node in ast.walk(statement))


def _yields(function: ast.FunctionDef) -> bool:
    return any(isinstance(node, ast.Yield | ast.YieldFrom) for node in _within(function.body))


def _evaluated_first(node: ast.AST) -> Iterator[tuple[ast.AST, str]]:
    """The fields that are evaluated before anything else in a statement, from the outermost inwards."""
    match node:
        case ast.Expr() | ast.Return() | ast.Assign() | ast.AnnAssign():
            field = "value"
        case ast.If() | ast.IfExp():
            field = "test"
        case ast.BinOp() | ast.Compare():
            field = "left"
        case ast.UnaryOp():
            field = "operand"
        case _:
            return
    yield node, field
    yield from _evaluated_first(getattr(node, field))


class _Inliner:
    def __init__(self) -> None:
        self.callees: dict[str, ast.FunctionDef] = {}  # a method's name has a dot before it
        self.moved: set[ast.AST] = set()
        self._finished: dict[ast.FunctionDef, bool] = {}

    def fill(self, caller: ast.FunctionDef) -> None:
        """Inline the calls in this function, after those in the functions that it calls."""
        if caller not in self._finished:
            self._finished[caller] = False
            if not any(isinstance(node, _SHARING) for node in _within(caller.body)):
                locals_ = bound_names([caller.args, *caller.body])
                caller.body = [new for node in caller.body for new in self._visit(node, locals_)]
            self._finished[caller] = True

    def _visit(self, node: ast.AST, locals_: set[str]) -> list[Any]:
        """What takes the place of a node."""
        if isinstance(node, _SCOPES):
            return [node]
        for field, value in ast.iter_fields(node):
            if isinstance(value, ast.AST):
                setattr(node, field, *self._visit(value, locals_))
            elif isinstance(value, list):
                value[:] = [
                    n for v in value for n in (self._visit(v, locals_) if isinstance(v, ast.AST) else [v])
                ]
        if isinstance(node, ast.stmt):
            return self._as_statements(node, locals_)
        return [self._as_expression(node, locals_)]

    def _match(self, call: ast.AST, locals_: set[str]) -> tuple[ast.FunctionDef, list[ast.expr]] | None:
        """The function that this calls, if it can move here, and the arguments with `self` among them."""
        match call:
            case ast.Call(ast.Name(name), arguments, []) if name not in locals_:
                pass
            case ast.Call(ast.Attribute(owner, attribute), rest, []):
                name, arguments = f".{attribute}", [owner, *rest]
            case _:
                return None
        if not (callee := self.callees.get(name)):
            return None
        self.fill(callee)
        own = bound_names([callee.args, *callee.body])
        hidden = {node.id for node in _within(callee.body) if isinstance(node, ast.Name)} - own & locals_
        stars = [i for i, each in enumerate(arguments) if isinstance(each, ast.Starred)]
        if stars:
            fits = stars == [len(arguments) - 1] and not callee.args.defaults
        else:
            fits = len(arguments) == len(callee.args.args)
        return (callee, arguments) if fits and self._finished[callee] and not hidden else None

    def _as_expression(self, node: ast.AST, locals_: set[str]) -> ast.AST:
        """A function that is one expression can go anywhere, if all its arguments are local variables."""
        if found := self._match(node, locals_):
            callee, arguments = found
            names = [each.id for each in arguments if isinstance(each, ast.Name) and each.id in locals_]
            match _without_docstring(callee):
                case [ast.Return(ast.expr() as value)] if len(names) == len(arguments) and not _yields(
                    callee
                ):
                    self._move(callee, {p.arg: name for p, name in zip(callee.args.args, names, strict=True)})
                    return value
        return node

    def _as_statements(self, statement: ast.stmt, locals_: set[str]) -> list[ast.stmt]:
        """Any other function goes before the statement, if its call is the first thing that this does."""
        for parent, field in _evaluated_first(statement):
            call = getattr(parent, field)
            delegates = isinstance(call, ast.YieldFrom)
            found = self._match(call.value if delegates else call, locals_)
            if found and _yields(found[0]) == delegates:
                break
        else:
            return [statement]
        callee, arguments = found
        body = _without_docstring(callee)
        if not (body and isinstance(body[-1], ast.Return)):
            body.append(ast.Return(None))
        if isinstance(parent, ast.Return):
            return [*self._bind(callee, arguments, locals_), *body]
        loops = [node for node in _within(body) if isinstance(node, ast.For | ast.While)]
        if any(isinstance(node, ast.Return) for loop in loops for node in ast.walk(loop)):
            return [statement]
        bindings = self._bind(callee, arguments, locals_)
        if isinstance(parent, ast.Expr):
            return [*bindings, *_without_returns(body, keep_result=False)]
        setattr(parent, field, ast.Name(_RESULT, ast.Load()))
        return [*bindings, *_without_returns(body, keep_result=True), statement]

    def _bind(self, callee: ast.FunctionDef, arguments: list[ast.expr], locals_: set[str]) -> list[ast.stmt]:
        """Give the callee variables in its caller, and return the statements that pass it its arguments.

        All the functions that move into one caller share these variables, since each ends before the next.
        """
        assigned, parameters = bound_names(callee.body), [each.arg for each in callee.args.args]
        new = {
            name: value.id
            for name, value in zip(parameters, arguments, strict=False)
            if isinstance(value, ast.Name) and value.id in locals_ and name not in assigned
        }
        shared = set(new)
        new |= {name: f"_inlined_{i}" for i, name in enumerate(sorted({*assigned, *parameters} - shared))}
        self._move(callee, new)
        targets: list[ast.expr] = [ast.Name(new[name], ast.Store()) for name in parameters]
        bindings: list[ast.stmt] = []
        for i, value in enumerate(arguments):
            if isinstance(value, ast.Starred):
                bindings.append(ast.Assign([ast.Tuple(targets[i:], ast.Store())], value.value))
            elif parameters[i] not in shared:
                bindings.append(ast.Assign([targets[i]], value))
        return bindings

    def _move(self, callee: ast.FunctionDef, variables: Mapping[str, str]) -> None:
        self.moved.add(callee)
        for node in _within(callee.body):
            rename_variable(node, variables)


def _without_docstring(function: ast.FunctionDef) -> list[ast.stmt]:
    return function.body[ast.get_docstring(function) is not None :]


def _without_returns(body: list[ast.stmt], keep_result: bool) -> list[ast.stmt]:
    """The body ends in a return. If it has others, it goes into a loop from which each of them breaks."""
    returns_early = sum(isinstance(node, ast.Return) for node in _within(body)) > 1

    class Replacer(ast.NodeTransformer):
        def visit_Return(self, node: ast.Return) -> list[ast.stmt]:
            value = node.value or ast.Constant(None)
            result = ast.Assign([ast.Name(_RESULT, ast.Store())], value) if keep_result else ast.Expr(value)
            return [result, ast.Break()] if returns_early else [result]

    loop = ast.While(ast.Constant(True), body, [])
    Replacer().visit(loop)
    return [loop] if returns_early else loop.body
