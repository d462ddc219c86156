"""Writes the module that frees the firmware's boot code, once a board has booted.

Boot code is every function, method and class that running firmware cannot reach: most `__init__` methods, for
example, and the code that reads the settings and the stored state. Uses are followed by name alone, so a
method stays if any method of its name may be called.
"""

import ast
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from valleyfill.boardkit.linking import bound_names
from valleyfill.boardkit.names import BOOT_FUNCTION, LOOP_FUNCTION, RUNNING_NAMES

UNLOADER = "vfcharger.unload"
# This builds its services again at each simulated power cut, so a board that has loaded it frees less.
SIMULATION = "vfcharger.service"

_ANY_CLASS = "*"
_DEFERRED = ast.Yield | ast.YieldFrom | ast.Lambda | ast.GeneratorExp | ast.FunctionDef


@dataclass(frozen=True)
class _Use:
    name: str  # that of a global, or a dot and that of an attribute
    later: bool  # it may outlive the function that it is in, as a callback does


def add_unloader(sources: Mapping[str, str]) -> dict[str, str]:
    """From the linked modules to the same, with the unloader's function filled in."""
    trees = {name: ast.parse(source) for name, source in sources.items() if name != UNLOADER}
    always = list(_boot_code(trees))
    more = list(_boot_code({name: tree for name, tree in trees.items() if name != SIMULATION}))
    still_to_visit = {(module, path.partition(".")[0]) for module, path in more if "." in path}
    unless_simulated = [each for each in more if each not in {*always, *still_to_visit}]
    lines = [
        "loaded = sys.modules",
        f"if {SIMULATION!r} not in loaded:",
        *(f"    {line}" for line in [*_by_module(unless_simulated), "pass"]),
        *_by_module([*always, (UNLOADER, "")]),
    ]
    return {**sources, UNLOADER: "\n    ".join(["import sys\ndef boot_code():", *lines]) + "\n"}


def _by_module(paths: list[tuple[str, str]]) -> Iterator[str]:
    """Statements that free each path in its module, or the whole module if the path is empty."""
    for module in dict.fromkeys(module for module, _ in paths):
        package, _, name = module.rpartition(".")
        yield f"module = loaded.get({module!r})"
        yield "if module:"
        if (module, "") in paths:
            yield f"    del loaded[{module!r}], loaded[{package!r}].{name}"
        else:  # None and not `del`, so that a module that is loaded later can still import the name
            yield "    " + "".join(f"module.{path} = " for owner, path in paths if owner == module) + "None"


def _boot_code(trees: Mapping[str, ast.Module]) -> Iterator[tuple[str, str]]:
    """Each module that has boot code, with the path to that code in it."""
    needed = _needed_after_boot(trees)
    classes = [node for tree in trees.values() for node in tree.body if isinstance(node, ast.ClassDef)]
    bases = {ast.unparse(base) for node in classes for base in node.bases}
    for module, tree in trees.items():
        held = bound_names([node for node in tree.body if not isinstance(node, ast.Import)])
        if not held & (needed | bases) and not any(node in classes for node in tree.body):
            yield module, ""
            continue
        for node in tree.body:
            if isinstance(node, ast.ClassDef):
                for method in (each.name for each in node.body if isinstance(each, ast.FunctionDef)):
                    if (node.name if method == "__init__" else f".{method}") not in needed:
                        yield module, f"{node.name}.{method}"
            if isinstance(node, ast.FunctionDef | ast.ClassDef | ast.ImportFrom):
                yield from ((module, name) for name in sorted(bound_names([node]) - needed - bases))


def _needed_after_boot(trees: Mapping[str, ast.Module]) -> set[str]:
    """The names that may be used after the boot. A class's name stands for its `__init__` too."""
    uses: dict[str, set[str]] = defaultdict(set)
    needed = {LOOP_FUNCTION, *(f".{name}" for name in RUNNING_NAMES)}
    for name, part in (part for tree in trees.values() for part in _parts(tree.body)):
        found = set(_uses(part, set(), later=not name))
        if not name:  # in a class's body, a plain name may be a method
            needed |= {f".{use.name}" for use in found}
        uses[name] |= {use.name for use in found} - {BOOT_FUNCTION}
        needed |= {use.name for use in found if use.later}
        if name.startswith(".__") or getattr(part, "decorator_list", None):
            needed.add(name)
    for node in (node for tree in trees.values() for node in ast.walk(tree)):
        if isinstance(node, ast.ClassDef):
            uses[_ANY_CLASS].add(node.name)
            uses[node.name] |= {ast.unparse(base) for base in node.bases}
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                uses[alias.asname or alias.name].add(alias.name)
                if module := trees.get(f"{node.module}.{alias.name}"):  # its globals are used as attributes
                    for name in bound_names(module.body):
                        uses[f".{name}"].add(name)
    while more := set().union(*(uses[name] for name in needed)) - needed:
        needed |= more
    return needed


def _parts(body: list[ast.stmt], owner: str = "") -> Iterator[tuple[str, ast.stmt]]:
    """The functions and methods, each with the name by which it is used, and the other statements."""
    for node in body:
        if isinstance(node, ast.ClassDef) and not owner:
            yield from _parts(node.body, node.name)
        elif isinstance(node, ast.FunctionDef):
            yield (node.name if not owner else owner if node.name == "__init__" else f".{node.name}"), node
        else:
            yield "", node


def _uses(node: ast.AST, locals_: set[str], later: bool, called: bool = False) -> Iterator[_Use]:
    """`later` says that this code may run after the function that holds it has returned."""
    match node:
        case ast.Attribute(ast.Call(ast.Name("super")), "__init__"):
            return  # a class is taken to use its bases anyway
        case ast.Name("type") | ast.Attribute(attr="__class__" | "__init__"):
            yield _Use(_ANY_CLASS, later)
        case ast.Name(name, ast.Load()) if name not in locals_:
            yield _Use(name, later or not called)
        case ast.Attribute(attr=name):
            yield _Use(f".{name}", later or not called)
        case ast.Constant(str(name)):
            yield _Use(f".{name}", later)
        case ast.FunctionDef(args=parameters, body=body):
            inner = [each for part in body for each in ast.walk(part)]
            later |= any(isinstance(each, _DEFERRED) for each in inner)
            unsure = [each for each in inner if isinstance(each, ast.alias | ast.comprehension | ast.Lambda)]
            shared = {name for each in inner if isinstance(each, ast.Global) for name in each.names}
            shared |= {each.id for each in ast.walk(parameters) if isinstance(each, ast.Name)}
            locals_ = bound_names([parameters, *body]) - shared - bound_names(unsure)
    for field, value in ast.iter_fields(node):
        for child in value if isinstance(value, list) else [value]:
            if isinstance(child, ast.AST):
                yield from _uses(child, locals_, later, field == "func")
