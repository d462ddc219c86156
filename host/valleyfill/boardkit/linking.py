"""Joins the firmware's modules before they are compiled, so that it fits a small heap.

MicroPython spends some hundred bytes on each module, and some tens on each named constant. So the sources
stay in small files with named constants, and a board gets a few large modules with the values in their place.

An *entry* is one of `ROOTS`, or a module that is imported within a function. It takes in the modules that it
imports at the top, except those that an entry loaded before it has already. Their functions and classes
become private to it. Source whose meaning this could change raises LinkError.
"""

import ast
import re
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field

# What main.py, the emulator and a user at the REPL import, in the order in which they depend on each other.
ROOTS = ("vfwire.settings", "vfcharger.boot", "vfcharger.hardware", "vfcharger.loop")

_Global = tuple[str, str]  # a module, and a name in it; "" is the module itself


class LinkError(Exception):
    """The firmware's source does something that cannot be linked."""


@dataclass
class _ParsedModule:
    body: list[ast.stmt] = field(default_factory=list)  # without constants, and imports of the firmware
    imported: dict[str, _Global] = field(default_factory=dict)
    constants: dict[str, int | float | str | bytes] = field(default_factory=dict)
    defined: dict[str, str] = field(default_factory=dict)  # each other global, and where it comes from
    renamed: dict[str, str] = field(default_factory=dict)


def link(sources: Mapping[str, str]) -> dict[str, str]:
    """From the source of every module, by its dotted name, to that of every entry, by its `linked_name`."""
    modules = {name: _read(name, source, sources) for name, source in sources.items()}
    later = {name: list(_imported_later(module, sources)) for name, module in modules.items()}
    entries = set(ROOTS).union(*later.values())
    if len(set(map(linked_name, entries))) < len(entries):
        raise LinkError(f"two of {sorted(entries)} would have the same name on a board: rename one")
    for name in modules.keys() - entries:
        parts = (node for node in modules[name].body if isinstance(node, ast.FunctionDef | ast.ClassDef))
        modules[name].renamed = {part.name: f"_{name.rpartition('.')[2]}_{part.name}" for part in parts}
    linked: dict[str, str] = {}
    after: dict[str, dict[str, str]] = {}

    def join(entry: str, loaded: dict[str, str]) -> dict[str, str]:
        """`loaded` maps each module that is loaded before `entry` to its entry. Returns that map after it."""
        if entry not in after:
            for other in list(_members(entry, modules, loaded, ()))[:-1]:
                if other in entries:
                    loaded = loaded | join(other, loaded)
            members = list(dict.fromkeys(_members(entry, modules, loaded, ())))
            after[entry] = loaded | dict.fromkeys(members, entry)
            linked[linked_name(entry)] = _EntryWriter(entry, members, modules, after[entry]).source()
            for other in (other for member in members for other in later[member]):
                join(other, after[entry])
        return after[entry]

    loaded: dict[str, str] = {}
    for root in ROOTS:
        loaded = join(root, loaded)
    return linked


def linked_name(module: str) -> str:
    """Leaves out the subpackages, since each would be one more module on the board's heap."""
    return re.sub(r"\..*\.", ".", module)


def _read(name: str, source: str, known: Mapping[str, str]) -> _ParsedModule:
    module = _ParsedModule()
    for statement in ast.parse(source).body:
        match statement:
            case ast.If(test=ast.Name("TYPE_CHECKING")) | ast.Assign(targets=[ast.Name("TYPE_CHECKING")]):
                continue
            case ast.ImportFrom(module=str(origin)) if origin in known:
                for alias in statement.names:
                    whole = f"{origin}.{alias.name}"
                    target = (whole, "") if whole in known else (origin, alias.name)
                    module.imported[alias.asname or alias.name] = target
                continue
            case ast.Import() | ast.ImportFrom():
                origin = getattr(statement, "module", "")
                module.defined |= {a.asname or a.name: f"{origin}.{a.name}" for a in statement.names}
            case ast.Assign() if _fold_constants(statement, module):
                continue
            case _:
                module.defined |= dict.fromkeys(bound_names([statement]), name)
        module.body.append(statement)
    return module


def _fold_constants(assignment: ast.Assign, module: _ParsedModule) -> bool:
    """Record the values if this assigns numbers or strings to names in capitals. Returns whether it does."""
    values = dict(module.constants)
    names = bound_names([assignment])
    if not names or not all(name.isupper() for name in names):
        return False
    try:
        exec(ast.unparse(assignment), {"__builtins__": {"range": range}}, values)
    except NameError:
        return False
    if not all(isinstance(values[name], int | float | str | bytes) for name in names):
        return False
    module.constants = values
    return True


def bound_names(nodes: Sequence[ast.AST]) -> set[str]:
    """The names that these statements bind in their own scope."""
    names = set()
    for node in nodes:
        match node:
            case ast.FunctionDef() | ast.ClassDef():
                names.add(node.name)
                continue
            case ast.Name(name, ast.Store()) | ast.arg(name) | ast.ExceptHandler(name=str(name)):
                names.add(name)
            case ast.alias():
                names.add(node.asname or node.name)
        names |= bound_names(list(ast.iter_child_nodes(node)))
    return names


def _members(
    name: str, modules: Mapping[str, _ParsedModule], loaded: Mapping[str, str], path: tuple[str, ...]
) -> Iterator[str]:
    """The module, after those that it needs."""
    if name in path:
        raise LinkError(f"{' imports '.join((*path, name))}: a cycle")
    if name not in loaded:
        for needed, _ in modules[name].imported.values():
            yield from _members(needed, modules, loaded, (*path, name))
        yield name


def _imported_later(module: _ParsedModule, known: Mapping[str, str]) -> Iterator[str]:
    for node in (node for statement in module.body for node in ast.walk(statement)):
        if isinstance(node, ast.ImportFrom) and node.module in known:
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in known else str(node.module)


class _EntryWriter(ast.NodeTransformer):
    """Rewrites each member's use of other modules and of constants, for one shared namespace."""

    def __init__(
        self, name: str, members: list[str], modules: Mapping[str, _ParsedModule], loaded: Mapping[str, str]
    ) -> None:
        self._name, self._members, self._modules, self._loaded = name, members, modules, loaded
        self._origins: dict[str, str] = {}  # of each global in the namespace, builtins included
        self._imports: dict[str, str] = {}  # the statement that brings in each global of another entry
        self._locals: set[str] = set()
        self._member = name

    def source(self) -> str:
        modules = {member: self._modules[member] for member in self._members}
        for module in modules.values():
            for name, origin in module.defined.items():
                self._claim(module.renamed.get(name, name), origin)
        body = []
        for member, module in modules.items():
            self._member = member
            for node in deepcopy(module.body):  # a module may be a member of several entries
                if isinstance(node, ast.FunctionDef | ast.ClassDef):
                    node.name = module.renamed.get(node.name, node.name)
                body.append(ast.unparse(self.visit(node)))
        return "\n".join([*self._imports.values(), *body]) + "\n"

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        outer = self._locals
        shared = {name for each in ast.walk(node) if isinstance(each, ast.Global) for name in each.names}
        node.returns = None
        node.args = self.visit(node.args)
        node.decorator_list = [self.visit(decorator) for decorator in node.decorator_list]
        self._locals = outer | bound_names([node.args, *node.body]) - shared
        node.body = [self.visit(statement) for statement in node.body]
        self._locals = outer
        return node

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        outer, self._locals = self._locals, self._locals | bound_names([node.args])
        self.generic_visit(node)
        self._locals = outer
        return node

    def visit_arg(self, node: ast.arg) -> ast.AST:
        return ast.arg(node.arg)

    def visit_ImportFrom(self, node: ast.ImportFrom) -> ast.AST:
        if node.module and node.module in self._modules:
            imports_module = f"{node.module}.{node.names[0].name}" in self._modules
            node.module = node.module.partition(".")[0] if imports_module else linked_name(node.module)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if isinstance(node.value, ast.Name) and node.value.id not in self._locals:
            module, name = self._modules[self._member].imported.get(node.value.id, ("", "?"))
            if not name:
                return self._refer(module, node.attr, node.ctx)
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self._locals or not isinstance(node.ctx, ast.Load):
            return node
        return self._refer(self._member, node.id, node.ctx)

    def _refer(self, module: str, name: str, context: ast.expr_context) -> ast.expr:
        holder = self._modules[module]
        if name in holder.imported:
            return self._refer(*holder.imported[name], context)
        if name in holder.constants:
            return ast.Constant(holder.constants[name])
        if not name or not isinstance(context, ast.Load):
            raise LinkError(f"{self._member} may only read the attributes of {module}")
        origin, name = holder.defined.get(name, "the builtins"), holder.renamed.get(name, name)
        if self._loaded[module] != self._name:
            self._imports[name] = f"from {linked_name(self._loaded[module])} import {name}"
        if name in self._locals:
            raise LinkError(f"in {self._member}, a local would hide {module}.{name}: rename one")
        self._claim(name, origin)
        return ast.Name(name, context)

    def _claim(self, name: str, origin: str) -> None:
        if self._origins.setdefault(name, origin) != origin:
            raise LinkError(f"{name} comes from both {self._origins[name]} and {origin}: rename one")
