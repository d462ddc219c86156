"""The arguments and options that several commands share."""

import os
from collections.abc import Callable
from functools import partial, wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

import typer

from valleyfill import Hardware
from valleyfill.errors import InputError, did_you_mean

_PlanMethod = Literal["exact", "spmds", "spds", "central", "uncontrolled"]


def check_out(folder: Path | None) -> Path | None:
    """Refuse an --out folder that cannot be written to, before any work is done."""
    if folder is not None:
        existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
        if not existing.is_dir():
            raise InputError("this is a file, and --out needs a folder", existing)
        if not os.access(existing, os.W_OK | os.X_OK):
            raise InputError("no permission to write results here; choose another --out", existing)
    return folder


def _parse_plan_method(name: str) -> str:
    if name in ("llf", "edf"):
        raise InputError(
            f"the method {name} shares out one slot at a time as cars come, so it makes no plan. "
            f'Rehearse it with "valleyfill run --simulate --method {name}"'
        )
    if name not in get_args(_PlanMethod):
        raise InputError(f'there is no method "{name}"{did_you_mean(name, get_args(_PlanMethod))}')
    return name


ScenarioPath = Annotated[Path, typer.Argument(metavar="SCENARIO", help="A scenario.toml, or its folder.")]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.", callback=check_out)]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON in place of text.")]
Method = Annotated[
    _PlanMethod,
    typer.Option(
        metavar="NAME", help=f"How to plan: {', '.join(get_args(_PlanMethod))}.", parser=_parse_plan_method
    ),
]
MaxRounds = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="Stop after N rounds, with the best plan so far.")
]

_option = partial(typer.Option, rich_help_panel="Chargers")
Ports = Annotated[
    list[str] | None, _option("--port", metavar="URL", help="Boards on this pyserial port. Repeatable.")
]
Credentials = Annotated[
    Path | None, _option(metavar="FILE", help="The broker's username, password and ca_file.")
]
AllowPlaintext = Annotated[bool, _option("--allow-plaintext", help="Use a remote broker without TLS.")]
Keys = Annotated[Path | None, _option(metavar="FILE", help="The keys file, if not the usual one.")]
Board = Annotated[str | None, _option(metavar="NAME", help="Which board is emulated.")]
HeapKib = Annotated[int | None, _option(min=1, metavar="N", help="The heap of each emulated board, in KiB.")]
SliceRows = Annotated[
    int | None,
    _option(min=0, max=255, metavar="N", help="How many limits a model or emulated board can hold."),
]

# The charger options. Each has the name of the field of `Hardware` that it sets, and the same default.
_HARDWARE_OPTIONS = {
    "chargers": Annotated[
        Literal["model", "emulated"], _option(help="NumPy models, or the firmware on MicroPython.")
    ],
    "ports": Ports,
    "broker": Annotated[
        str | None, _option(metavar="URL", help="Boards behind gateways: mqtt://host:port or mqtts://.")
    ],
    "credentials": Credentials,
    "allow_plaintext": AllowPlaintext,
    "keys": Keys,
    "board": Board,
    "heap_kib": HeapKib,
    "slice_rows": SliceRows,
}
_Command = Callable[..., None]


def with_hardware(*only: str, **defaults: Any) -> Callable[[_Command], _Command]:
    """Give a command the charger options, and pass them to it as one argument, `hardware`.

    `only` names the options to offer, if not all of them. `defaults` replaces their usual defaults.
    """
    # Typer gives a repeatable option as a list, or as None. `Hardware` holds it as a tuple.
    usual = vars(Hardware())
    repeatable = [name for name, default in usual.items() if default == ()]
    defaults = usual | dict.fromkeys(repeatable) | defaults
    offered = [
        Parameter(name, Parameter.KEYWORD_ONLY, default=defaults[name], annotation=_HARDWARE_OPTIONS[name])
        for name in only or _HARDWARE_OPTIONS
    ]

    def decorate(command: _Command) -> _Command:
        @wraps(command)
        def wrapper(**arguments: Any) -> None:
            fields = {option.name: arguments.pop(option.name) for option in offered}
            fields |= {name: tuple(fields.get(name) or ()) for name in repeatable}
            command(hardware=Hardware(**fields), **arguments)

        own = [each for each in signature(command).parameters.values() if each.name != "hardware"]
        wrapper.__signature__ = Signature(own + offered)  # type: ignore[attr-defined]  # Typer reads it
        return wrapper

    return decorate
