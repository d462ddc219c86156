"""Runs a master file with nothing but the commands that define a circuit.

The engine never sees the user's text. Each line is split here, its abbreviations and variables are
spelled out, and only what the lists below allow is put together again. So a script cannot make the
engine open a window, write a file, load a library or run a program.
"""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path, PureWindowsPath

from valleyfill.errors import InputError, did_you_mean
from valleyfill.grid.unbalanced.engine import DssEngine
from valleyfill.inputs.feeders.opendss.syntax import DssParameter, expand_abbreviation, split_line, statements
from valleyfill.inputs.text import decode, read_bytes

_MAX_LINES = 2_000_000
_MAX_DEPTH = 50

_PLAIN_COMMANDS = frozenset(
    """allocateloads buildy calcvoltagebases clear close disable enable init makebuslist makeposseq open
    reconductor reduce remove reprocessbuses select setkvbase setloadandgenkv""".split()  # noqa: SIM905
)
_OPTIONS = frozenset(
    """%normal algorithm allocationfactors allowduplicates basefrequency bus cfactors cktmodel class
    controlmode defaultbasefrequency earthmodel element frequency genmult keeplist keepload loadmodel loadmult
    longlinecorrection maxcontroliter maxiterations miniterations neglectloady numallociterations object
    reduceoption terminal tolerance type voltagebases zmag""".split()  # noqa: SIM905
)
_SYNONYMS = {"m": "more", "~": "more", "clearall": "clear", "solveall": "solve", "estimate": "allocateloads"}
_LIBRARIES = frozenset({"usermodel", "shaftmodel", "dynadll"})
_DATA_FILES = frozenset({"file", "csvfile", "sngfile", "dblfile", "pqcsvfile"})
_SWITCHES = frozenset({"fuse", "recloser", "relay", "swtcontrol"})  # their "action" opens or closes
_HARMLESS_ACTIONS = {"loadshape": "n", "energymeter": "ar"}  # normalize; allocate, reduce


class DssScript:
    """Runs a master file when it is made, which leaves the circuit in `engine`."""

    def __init__(self, master: Path, engine: DssEngine) -> None:
        self.commands: list[str] = []  # they rebuild the circuit in any engine
        self.left_out: dict[str, None] = {}  # kinds of command, in order of appearance
        self.found_elsewhere: dict[str, Path] = {}  # absolute paths of another computer
        self._engine = engine
        self._commands, self._options, self._properties = _engine_names()
        self._folder = Path()
        self._open_files: list[Path] = []
        self._variables: dict[str, DssParameter] = {}
        self._snapshot = True
        self._lines = 0
        self._run_file(master)

    def _run_file(self, path: Path) -> None:
        text, _ = decode(read_bytes(path), path)
        if path.resolve() in self._open_files or len(self._open_files) > _MAX_DEPTH:
            raise InputError(f"{path.name} redirects to itself, or redirects are nested too deep")
        self._open_files.append(path.resolve())
        self._folder = path.parent
        for row, line in statements(text):
            try:
                self._run_line([self._substituted(param) for param in line])
            except self._engine.error as error:
                message = " ".join(str(error.args[-1]).split())
                raise InputError(f"OpenDSS cannot use this line: {message}", path, row) from None
            except InputError as error:
                raise (error if error.file else InputError(error.cause, path, row)) from None
        self._open_files.pop()
        self._folder = path.parent

    def _run_line(self, line: list[DssParameter]) -> None:
        self._lines += 1
        if self._lines > _MAX_LINES:
            raise InputError(f"the model has more than {_MAX_LINES:,} lines")
        first, *rest = line
        if first.name:
            self._assign(first, rest)
            return
        command = expand_abbreviation(first.value, self._commands)
        if command is None:
            hint = did_you_mean(first.value.lower(), self._commands)
            raise InputError(f'"{first.value[:40]}" is not an OpenDSS command{hint}')
        self._run_command(_SYNONYMS.get(command, command), rest)

    def _run_command(self, command: str, rest: list[DssParameter]) -> None:
        if command in ("new", "edit", "batchedit") and rest:
            self._edit(command, rest[0].value, rest[1:])
        elif command == "more":
            self._send("more", *self._checked(self._active_class(), rest))
        elif command in ("compile", "redirect") and rest:
            folder = self._folder
            self._run_file(self._find(rest[0].value, ".dss"))
            self._folder = folder if command == "redirect" else self._folder
        elif command in ("set", "solve"):
            for param in _named(rest, self._options, "an option"):
                self._set(param)
            if command == "solve" and self._snapshot:  # it moves the taps, which the script may then lock
                self._send("solve")
        elif command == "cd" and rest:
            self._change_folder(rest[0].value)
        elif command == "var":
            self._variables |= {param.name.lower(): param for param in rest if param.name}
        elif command in _PLAIN_COMMANDS:
            self._snapshot |= command == "clear"
            self._send(command, *(param for param in rest if re.fullmatch(r"\w*", param.name)))
        else:
            self.left_out[command] = None

    def _assign(self, first: DssParameter, rest: list[DssParameter]) -> None:
        """`Line.a.length=2`, or `length=2` for the element last named."""
        element, _, name = first.name.rpartition(".")
        self._edit("edit", element or self._engine.dss.Element.Name(), [replace(first, name=name), *rest])

    def _edit(self, command: str, element: str, settings: list[DssParameter]) -> None:
        kind, dot, name = element.partition(".")
        kind, name = (kind.lower(), name) if dot else (self._active_class(), element)
        line = list(self._checked(kind, settings))
        if command == "new" and kind != "circuit" and not any(param.name.startswith("bus") for param in line):
            # This is the engine's own default. If it is left out, the engine misses the new bus and crashes.
            line[:0] = [
                DssParameter(key, f"{name}_1") for key in ("bus1", "buses") if key in self._properties[kind]
            ]
        self._send(command, DssParameter("", f"{kind}.{name}"), *line)

    def _active_class(self) -> str:
        return str(self._engine.dss.ActiveClass.ActiveClassName()).lower()

    def _checked(self, kind: str, settings: list[DssParameter]) -> Iterator[DssParameter]:
        if kind not in self._properties:
            raise InputError(f'"{kind}" is not an OpenDSS class{did_you_mean(kind, self._properties)}')
        for param in _named(settings, self._properties[kind], f"a property of {kind}"):
            if param.name in _LIBRARIES and param.value.lower() != "none":
                raise InputError(f"{param.name} would run the code in {param.value}; use a built-in model")
            if param.name == "debugtrace" or (param.name == "action" and _may_write(kind, param.value)):
                self.left_out[param.name] = None
            else:
                yield self._with_full_path(param)

    def _set(self, option: DssParameter) -> None:
        if option.name == "datapath":
            self._change_folder(option.value)
        elif option.name == "mode":
            self._snapshot = "snapshot".startswith(option.value.lower())
            if not self._snapshot:
                self.left_out[f"solve in {option.value.lower()} mode"] = None
        elif option.name in _OPTIONS:
            self._send("set", option)
        else:
            self.left_out[f"set {option.name}"] = None

    def _send(self, command: str, *line: DssParameter) -> None:
        text = " ".join([command, *map(str, line)])
        self._engine.run(text)
        self.commands.append(text)

    def _substituted(self, param: DssParameter) -> DssParameter:
        if not self._variables:
            return param
        whole = self._variables.get(param.value.lower())
        if whole:
            return DssParameter(param.name, whole.value, param.quoted or whole.quoted)
        value = re.sub(
            r"@\w+", lambda m: self._variables.get(m[0].lower(), DssParameter("", m[0])).value, param.value
        )
        return replace(param, value=value)

    def _with_full_path(self, param: DssParameter) -> DssParameter:
        """Data files are named as `csvfile=a.csv`, or inside an array as `mult=(file=a.csv, col=2)`."""
        if param.name in _DATA_FILES:
            return DssParameter(param.name, str(self._find(param.value).resolve()), quoted=True)
        if param.quoted and "=" in param.value:
            inner = [replace(part, name=part.name.lower()) for part in split_line(param.value)]
            if inner and inner[0].name in _DATA_FILES:
                return replace(param, value=" ".join(map(str, [self._with_full_path(inner[0]), *inner[1:]])))
        return param

    def _find(self, name: str, suffix: str = "") -> Path:
        for spelling in (name, name + suffix):
            if (path := _locate(self._folder, spelling)) and path.is_file():
                return path
        parts = PureWindowsPath(name).parts
        for start in range(1, len(parts)) if PureWindowsPath(name).root else ():
            if (path := _locate(self._folder, "/".join(parts[start:]))) and path.is_file():
                self.found_elsewhere[name] = path
                return path
        raise InputError(f'"{name}" is not a file in {self._folder}')

    def _change_folder(self, name: str) -> None:
        """A folder that does not exist is ignored: it is usually where the script's author kept it."""
        if (path := _locate(self._folder, name)) and path.is_dir():
            self._folder = path


def _named(line: list[DssParameter], names: tuple[str, ...], what: str) -> Iterator[DssParameter]:
    """Every parameter with its full name. An unnamed one takes the name after the last one used."""
    place = -1
    for param in line:
        name = expand_abbreviation(param.name, names) if param.name else next(iter(names[place + 1 :]), None)
        if name is None:
            hint = did_you_mean(param.name.lower(), names)
            raise InputError(f'"{param.name or param.value}" is not {what} in OpenDSS{hint}')
        place = names.index(name)
        yield replace(param, name=name)


def _may_write(kind: str, action: str) -> bool:
    return kind not in _SWITCHES and action[0].lower() not in _HARMLESS_ACTIONS.get(kind, "")


def _locate(folder: Path, name: str) -> Path | None:
    """A path as Windows would find it: with either slash, and in any letter case."""
    path = folder
    try:
        for part in Path(name.strip().replace("\\", "/")).parts:
            if (path / part).exists():
                path /= part
            else:
                path = min(entry for entry in path.iterdir() if entry.name.lower() == part.lower())
    except (OSError, ValueError):
        return None
    return path


@cache
def _engine_names() -> tuple[tuple[str, ...], tuple[str, ...], dict[str, tuple[str, ...]]]:
    """The engine's commands, options, and the properties of each class, in its order and in lower case."""
    engine = DssEngine()
    dss, executive = engine.dss, engine.dss.Executive
    commands = tuple(executive.Command(i + 1).lower() for i in range(executive.NumCommands()))
    options = tuple(executive.Option(i + 1).lower() for i in range(executive.NumOptions()))
    engine.run("new circuit.blank")
    properties = {}
    for kind in dss.Basic.Classes():
        with contextlib.suppress(engine.error):  # a control with nothing to control is made all the same
            engine.run(f"new {kind}.blank")
        dss.Circuit.SetActiveClass(kind)
        dss.ActiveClass.Name("blank")
        properties[kind.lower()] = tuple(name.lower() for name in dss.Element.AllPropertyNames())
    return commands, options, properties | {"circuit": properties["vsource"]}
