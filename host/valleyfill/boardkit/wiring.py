"""Turns the options of `flash` into a board's `link` and `output` settings."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from valleyfill.boardkit.profiles import SENSE_RANGE_RULE, BoardProfile, is_sense_range
from valleyfill.errors import InputError
from valleyfill.links.ports import DEFAULT_BAUD

_NOT_PINS = ("kind", "uart", "baud", "buffer", "volts", "phases", "max_amps")


@dataclass(frozen=True)
class Wiring:
    """A board's link and output. None keeps what an earlier flash has set, or else takes the default."""

    link: str | None = None  # "repl", "uart" or "rs485"
    baud: int | None = None
    output: str | None = None  # "none", "simulated", "openevse" or "pilot"
    volts: float | None = None
    phases: int | None = None
    max_amps: int | None = None
    sense_range: tuple[int, int] | None = None  # of the pilot output


def wire_up(new: Wiring, profile: BoardProfile | None, earlier: Mapping[str, Any]) -> dict[str, Any]:
    """The settings `link` and `output`, given a board's `earlier` settings."""
    link = _link(new, profile, earlier.get("link") or {})
    output = _output(new, profile, earlier.get("output") or {})
    if new.sense_range:
        if not output or output["kind"] != "pilot":
            raise InputError("--sense-range describes the control pilot: choose it with --output pilot")
        if not is_sense_range(new.sense_range):
            raise InputError(f"--sense-range: {SENSE_RANGE_RULE}")
        output["sense_range"] = list(new.sense_range)
    if output and link["kind"] != "repl":
        if link["uart"] == output.get("uart"):
            raise InputError(
                f"the link and the {output['kind']} output both need UART {link['uart']}. "
                "Use --link repl, or a board with another UART"
            )
        for pin in sorted(_pins_in(link) & _pins_in(output)):
            raise InputError(f"the link and the output both use pin {pin}. Change one in the board's file")
    return {"link": link, "output": output}


def _link(new: Wiring, profile: BoardProfile | None, earlier: Mapping[str, Any]) -> dict[str, Any]:
    if earlier and new.link is None:
        link = dict(earlier)
    else:
        kind = new.link or (profile.link if profile else "repl")
        link = {"kind": kind}
        if kind != "repl":
            needed = ("uart", "tx", "rx", "direction") if kind == "rs485" else ("uart", "tx", "rx")
            pins = _pins(profile, "bus", needed)
            link |= {name: pins[name] for name in needed} | {"baud": earlier.get("baud", DEFAULT_BAUD)}
    if new.baud is not None:
        if link["kind"] == "repl":
            raise InputError("--baud needs --link uart or --link rs485: the REPL port's speed is the image's")
        link["baud"] = new.baud
    return link


def _output(new: Wiring, profile: BoardProfile | None, earlier: Mapping[str, Any]) -> dict[str, Any] | None:
    supply = {"volts": new.volts, "phases": new.phases, "max_amps": new.max_amps}
    given = {name: value for name, value in supply.items() if value is not None}
    if new.output == "none" or not (new.output or earlier):
        if given:
            raise InputError("--volts, --phases and --max-amps describe an output: choose one with --output")
        return None
    if new.output is None:
        return dict(earlier) | given
    needed = {"openevse": ("uart", "tx", "rx"), "pilot": ("pilot", "sense")}.get(new.output)
    pins = _pins(profile, new.output, needed) if needed else {}
    kept = {name: value for name, value in earlier.items() if name in supply}
    if new.output == "pilot" and profile:
        # A board that already drives a pilot has its circuit, which its profile need not describe.
        sense_range = earlier.get("sense_range") if earlier.get("kind") == "pilot" else profile.sense_range
        kept |= {"sense_range": list(sense_range)} if sense_range else {}
    return {"kind": new.output, **pins, **kept, **given}


def _pins(profile: BoardProfile | None, use: str, needed: tuple[str, ...]) -> dict[str, int]:
    if profile is None:
        raise InputError("this board is not one that valleyfill knows, so its pins are unknown. Give --board")
    pins = profile.pins.get(use, {})
    if not pins.keys() >= set(needed):
        raise InputError(f'the file of the board "{profile.name}" needs pins.{use} with {", ".join(needed)}')
    return pins


def _pins_in(settings: Mapping[str, Any]) -> set[int]:
    return {value for name, value in settings.items() if name not in _NOT_PINS and isinstance(value, int)}
