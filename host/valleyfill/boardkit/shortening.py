"""Makes the firmware reuse a few short names, because MicroPython keeps every distinct name on its heap.

Three kinds of name become `_0`, `_1` and so on: private names, parameters that nobody passes by keyword, and
attributes of the firmware's own classes that end in a unit, such as `now_ms`. A name that is also written as
a string is left alone, except in a class's `STORED` tuple, where the string is renamed with it.
"""

import ast
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import count

_PARAMETERS = 8  # so many short names are reserved for parameters, so that these never hide a global
_UNIT = re.compile(r"[a-z]\w*_(s|ms|w|kw|j|kwh|da|percent)")
_OUTPUT_READINGS = {"offered_w", "draw_w", "meter_j"}  # kept, for scripts that try an output on a board


def shorten(sources: Mapping[str, str]) -> dict[str, str]:
    """The sources must be all of the linked firmware, since a name is changed alike in every module."""
    trees = {name: ast.parse(source) for name, source in sources.items()}
    nodes = [node for tree in trees.values() for node in ast.walk(tree)]
    short = _choose_short_names(trees, nodes)
    private = {name: short[name] for name in short if name.startswith("_")}
    for node in nodes:
        _rename_variable(node, private)
        _rename_member(node, short)
    by_keyword = {node.arg for node in nodes if isinstance(node, ast.keyword)}
    for function in (function for tree in trees.values() for function in _outer_functions(tree)):
        names = [each.arg for each in function.args.args if each.arg not in {"self", *by_keyword}]
        short = {name: f"_{i}" for i, name in enumerate(names[:_PARAMETERS])}
        for part in (*function.args.args, *function.body):
            for node in ast.walk(part):
                _rename_variable(node, short)
    return {name: ast.unparse(tree) + "\n" for name, tree in trees.items()}


def _choose_short_names(trees: Mapping[str, ast.Module], nodes: Sequence[ast.AST]) -> dict[str, str]:
    """Two names share a short one unless they can meet: on one object, or among a module's globals."""
    groups = [{name for node in tree.body for name in _defined(node)} for tree in trees.values()]
    globals_ = set().union(*groups)
    groups += _attributes_of_classes(nodes)
    numbers: dict[str, int] = {}
    for name in sorted(set().union(*groups) - _names_to_keep(nodes, globals_, set(trees))):
        if _UNIT.fullmatch(name) or (name.startswith("_") and not name.startswith("__")):
            taken = {numbers.get(other) for group in groups if name in group for other in group}
            numbers[name] = next(i for i in count(_PARAMETERS if name in globals_ else 0) if i not in taken)
    return {name: f"_{number}" for name, number in numbers.items()}


def _names_to_keep(nodes: Sequence[ast.AST], globals_: set[str], own_modules: set[str]) -> set[str]:
    """The names that are also used in a way that renaming would not follow."""
    modules = {a.asname or a.name for node in nodes if isinstance(node, ast.Import) for a in node.names}
    stored = {string for node in nodes for string in _stored_strings(node)}
    kept = _OUTPUT_READINGS | modules | {name for name in globals_ if not name.startswith("_")}
    for node in nodes:
        match node:
            case ast.Attribute(ast.Name(owner), name) if owner in modules:
                kept.add(name)
            case ast.Attribute(attr=name) if name.startswith("_") and not _on_self(node):
                kept.add(name)
            case ast.Name(name) if name.startswith("_") and name not in globals_:
                kept.add(name)
            case ast.Constant(str(name)) | ast.keyword(str(name)) if node not in stored:
                kept.add(name)
            case ast.ImportFrom(module) if module not in own_modules:
                kept |= {alias.name for alias in node.names}
            case ast.ClassDef():
                kept |= {
                    name for each in node.body if isinstance(each, ast.Assign) for name in _defined(each)
                }
            case ast.FunctionDef():
                kept |= {inner.name for inner in _outer_functions(node)}
    return kept


def _attributes_of_classes(nodes: Sequence[ast.AST]) -> list[set[str]]:
    """Each class's attributes, with those it inherits. Classes of one name count as one, which is safe."""
    own: dict[str, set[str]] = defaultdict(set)
    parents: dict[str, set[str]] = defaultdict(set)
    for node in nodes:
        if isinstance(node, ast.ClassDef):
            parents[node.name] |= {ast.unparse(base) for base in node.bases}
            own[node.name] |= {name for statement in node.body for name in _defined(statement)}
            own[node.name] |= {n.attr for n in ast.walk(node) if isinstance(n, ast.Attribute) and _on_self(n)}

    def with_inherited(name: str, seen: frozenset[str]) -> set[str]:
        return own[name].union(*(with_inherited(other, seen | {other}) for other in parents[name] - seen))

    return [with_inherited(name, frozenset()) for name in list(own)]


def _on_self(node: ast.Attribute) -> bool:
    return isinstance(node.value, ast.Name) and node.value.id == "self"


def _defined(statement: ast.AST) -> list[str]:
    match statement:
        case ast.FunctionDef(name) | ast.ClassDef(name) | ast.Assign([ast.Name(name)]):
            return [name]
        case ast.ImportFrom():
            return [alias.asname or alias.name for alias in statement.names]
    return []


def _stored_strings(node: ast.AST) -> list[ast.Constant]:
    return [n for n in ast.walk(node) if isinstance(n, ast.Constant)] if _defined(node) == ["STORED"] else []


def _outer_functions(node: ast.AST) -> Iterator[ast.FunctionDef]:
    for child in ast.iter_child_nodes(node):
        yield from [child] if isinstance(child, ast.FunctionDef) else _outer_functions(child)


def _rename_variable(node: ast.AST, short: Mapping[str, str]) -> None:
    match node:
        case ast.Name():
            node.id = short.get(node.id, node.id)
        case ast.arg():
            node.arg = short.get(node.arg, node.arg)
        case ast.Global() | ast.Nonlocal():
            node.names = [short.get(name, name) for name in node.names]


def _rename_member(node: ast.AST, short: Mapping[str, str]) -> None:
    """Rename a member of an object, a class or a module."""
    match node:
        case ast.Attribute():
            node.attr = short.get(node.attr, node.attr)
        case ast.FunctionDef() | ast.ClassDef():
            node.name = short.get(node.name, node.name)
        case ast.alias():
            node.name = short.get(node.name, node.name)
            node.asname = node.asname and short.get(node.asname, node.asname)
    for string in _stored_strings(node):
        string.value = short.get(str(string.value), string.value)
