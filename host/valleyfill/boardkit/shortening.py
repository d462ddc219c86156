"""Makes the firmware reuse a few names, because MicroPython keeps every distinct name on its heap.

Functions, classes, globals, attributes and parameters are renamed. A name is left alone if code outside the
firmware depends on it (see `names`), if it is passed as a keyword, or if it is also written as a string.
A string in a class's `STORED` tuple is the exception: it is renamed with its attribute.

An attribute must be one that its object's class defines, as mypy also demands.
"""

import ast
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, count, islice

from valleyfill.boardkit.linking import bound_names
from valleyfill.boardkit.names import BOOT_NAMES, RUNNING_NAMES, micropython_attributes

_PARAMETERS = 8  # so many names are reserved for parameters, so that these never hide a global
# The .mpy format has these words built in, so they cost no heap, and MicroPython calls none of them unasked.
# Those that the firmware does not use become its new names. `_0`, `_1` and so on follow them.
_FREE_WORDS = """
    all builtins bytecode callable chr copy count dir end endswith eval exec extend format from_bytes globals
    hash index insert isalpha isdigit islower isspace issubclass isupper items key keys little
    locals lower lstrip main map ord popitem pow remove replace repr reverse rsplit rstrip sep setdefault
    sort sorted step strip to_bytes upper values
"""
_DEFINITIONS = ast.FunctionDef | ast.ClassDef


def shorten(sources: Mapping[str, str]) -> dict[str, str]:
    """The sources must be all of the linked firmware, since a name is changed alike in every module."""
    trees = {name: ast.parse(source) for name, source in sources.items()}
    nodes = [node for tree in trees.values() for node in ast.walk(tree)]
    globals_ = {tree: bound_names(tree.body) for tree in trees.values()}
    groups = [*globals_.values(), *_attributes_of_classes(nodes)]
    renamed = set().union(*groups) - names_to_keep(nodes, set(trees))
    spare = list(islice(_spare_names(nodes), _PARAMETERS + len(renamed)))
    numbers = _number(renamed, groups, set().union(*globals_.values()))
    short = {name: spare[number] for name, number in numbers.items()}
    by_keyword = {node.arg for node in nodes if isinstance(node, ast.keyword) and node.arg}
    for tree, own in globals_.items():
        variables = {name: short[name] for name in own & renamed}
        for function in _outer_functions(tree):
            _rename_parameters(function, {"self", *by_keyword, *own}, spare[:_PARAMETERS])
        for node in ast.walk(tree):
            _rename_member(node, short)
            rename_variable(node, variables)
    return {name: ast.unparse(tree) + "\n" for name, tree in trees.items()}


def _spare_names(nodes: Sequence[ast.AST]) -> Iterator[str]:
    used = {value for node in nodes for value in vars(node).values() if isinstance(value, str)}
    return (name for name in chain(_FREE_WORDS.split(), (f"_{i}" for i in count())) if name not in used)


def _number(names: set[str], groups: Sequence[set[str]], globals_: set[str]) -> dict[str, int]:
    """Two names share a number unless they can meet: on one object, or among a module's globals."""
    numbers: dict[str, int] = {}
    for name in sorted(names):
        taken = {numbers.get(other) for group in groups if name in group for other in group}
        numbers[name] = next(i for i in count(_PARAMETERS if name in globals_ else 0) if i not in taken)
    return numbers


def names_to_keep(nodes: Sequence[ast.AST], own_modules: set[str]) -> set[str]:
    """The names that are also used in a way that renaming would not follow."""
    packages = {module.partition(".")[0] for module in own_modules}
    foreign = [
        alias
        for node in nodes
        if isinstance(node, ast.Import)
        or (isinstance(node, ast.ImportFrom) and str(node.module).partition(".")[0] not in packages)
        for alias in node.names
    ]
    foreign_owners = {alias.asname or alias.name for alias in foreign}
    stored = {string for node in nodes for string in _stored_strings(node)}
    kept = BOOT_NAMES | RUNNING_NAMES | micropython_attributes(nodes, packages)
    kept |= {alias.name for alias in foreign}
    kept |= {part for module in own_modules for part in module.split(".")}
    for node in nodes:
        match node:
            case ast.Attribute(ast.Name(owner), name) if owner in foreign_owners:
                kept.add(name)
            case ast.Attribute(attr=name) | ast.FunctionDef(name) | ast.Name(name) if name.startswith("__"):
                kept.add(name)
            case ast.Constant(str(name)) | ast.keyword(str(name)) if node not in stored:
                kept.add(name)
            case ast.ClassDef():  # in its body, a name may be an attribute or a global
                in_methods = {n for f in _outer_functions(node) for part in f.body for n in ast.walk(part)}
                in_body = {n for part in node.body for n in ast.walk(part)} - in_methods
                kept |= {n.id for n in in_body if isinstance(n, ast.Name)}
        if isinstance(node, ast.FunctionDef):
            kept |= _inner_definitions(node)
    return kept


def _attributes_of_classes(nodes: Sequence[ast.AST]) -> list[set[str]]:
    """Each class's attributes, with those it inherits. Classes of one name count as one, which is safe."""
    own: dict[str, set[str]] = defaultdict(set)
    parents: dict[str, set[str]] = defaultdict(set)
    for node in nodes:
        if isinstance(node, ast.ClassDef):
            parents[node.name] |= {ast.unparse(base) for base in node.bases}
            own[node.name] |= bound_names(node.body)
            own[node.name] |= {n.attr for n in ast.walk(node) if isinstance(n, ast.Attribute) and _on_self(n)}

    def with_inherited(name: str, seen: frozenset[str]) -> set[str]:
        return own[name].union(*(with_inherited(other, seen | {other}) for other in parents[name] - seen))

    return [with_inherited(name, frozenset()) for name in list(own)]


def _on_self(node: ast.Attribute) -> bool:
    return isinstance(node.value, ast.Name) and node.value.id == "self"


def _stored_strings(node: ast.AST) -> list[ast.Constant]:
    match node:
        case ast.Assign([ast.Name("STORED")]) | ast.AnnAssign(ast.Name("STORED")):
            return [each for each in ast.walk(node) if isinstance(each, ast.Constant)]
    return []


def _outer_functions(node: ast.AST) -> Iterator[ast.FunctionDef]:
    for child in ast.iter_child_nodes(node):
        yield from [child] if isinstance(child, ast.FunctionDef) else _outer_functions(child)


def _inner_definitions(function: ast.FunctionDef) -> set[str]:
    return {node.name for part in function.body for node in ast.walk(part) if isinstance(node, _DEFINITIONS)}


def _rename_parameters(function: ast.FunctionDef, kept: set[str], spare: Sequence[str]) -> None:
    kept = kept | _inner_definitions(function)
    short = dict(zip((each.arg for each in function.args.args if each.arg not in kept), spare, strict=False))
    for part in (*function.args.args, *function.body):
        for node in ast.walk(part):
            rename_variable(node, short)


def rename_variable(node: ast.AST, short: Mapping[str, str]) -> None:
    match node:
        case ast.Name():
            node.id = short.get(node.id, node.id)
        case ast.arg():
            node.arg = short.get(node.arg, node.arg)
        case ast.ExceptHandler(name=str(name)):
            node.name = short.get(name, name)
        case ast.alias() if (node.asname or node.name) in short:
            node.asname = short[node.asname or node.name]
        case ast.Global() | ast.Nonlocal():
            node.names = [short.get(name, name) for name in node.names]


def _rename_member(node: ast.AST, short: Mapping[str, str]) -> None:
    """Rename a member of an object, a class or a module."""
    match node:
        case ast.Attribute():
            node.attr = short.get(node.attr, node.attr)
        case ast.FunctionDef() | ast.ClassDef():
            node.name = short.get(node.name, node.name)
        case ast.alias() if node.name in short:
            node.name, node.asname = short[node.name], node.asname or node.name
    for string in _stored_strings(node):
        string.value = short.get(str(string.value), string.value)
