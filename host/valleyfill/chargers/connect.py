"""Opens the chargers that the user chose as one backend, and closes them again."""

import logging
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from importlib import import_module

import numpy as np

from valleyfill.chargers.base import Backend, ConnectOptions, Purpose
from valleyfill.chargers.combined import CombinedBackend
from valleyfill.chargers.encoding import printable
from valleyfill.chargers.hardware import Hardware
from valleyfill.errors import InputError, ValleyfillError
from valleyfill.problem.fleet import Fleet, fleet_from_stays
from valleyfill.wording import abbreviate

log = logging.getLogger(__name__)

# Each kind of charger, and the module that has its context manager `open_backend(urls, options)`.
# A kind is given each --port URL that has its name as the scheme, and "serial" is given all the others.
KINDS = {
    "serial": "valleyfill.chargers.serial.backend",
    "mqtt": "valleyfill.chargers.mqtt.backend",
}
# The kinds that can play the chargers which are not found. `Hardware.chargers` chooses one.
STAND_INS = {
    "model": "valleyfill.chargers.model.backend",
    "emulated": "valleyfill.simulation.emulator.backend",
}


@contextmanager
def connect(options: ConnectOptions) -> Iterator[Backend]:
    """Each kind in turn looks for the chargers that are still missing. Except in a run, stand-ins follow."""
    hardware, missing = options.hardware, options.fleet
    with ExitStack() as stack:
        backends: list[Backend] = []
        for kind, urls in _urls_by_kind(hardware).items():
            backends.append(stack.enter_context(_open(KINDS[kind], urls, replace(options, fleet=missing))))
            missing = _not_found(missing, backends[-1].ids)

        if options.purpose is Purpose.RUN:
            if missing.ids:
                log.warning("%s: no board was found yet, so no car is charged there", abbreviate(missing.ids))
        elif missing.ids or not backends:
            if backends:
                stand_ins = "emulated boards" if hardware.chargers == "emulated" else "models"
                text = "%d of %d chargers have no board, and %s play them as stand-ins: %s"
                log.warning(
                    text, len(missing.ids), len(options.fleet.ids), stand_ins, abbreviate(missing.ids)
                )
            # They come first, so that a board which turns up later cannot take the place of its stand-in.
            module = STAND_INS[hardware.chargers if missing.ids else "model"]
            backends.insert(0, stack.enter_context(_open(module, (), replace(options, fleet=missing))))
        yield backends[0] if len(backends) == 1 else CombinedBackend(backends)


@contextmanager
def find_charger(hardware: Hardware, charger_id: str) -> Iterator[Backend]:
    """The backend that has this one charger. No stand-in takes its place."""
    options = ConnectOptions(hardware, Purpose.PLAN, fleet_from_stays({charger_id: ()}))
    for kind, urls in _urls_by_kind(hardware).items():
        with _open(KINDS[kind], urls, options) as backend:
            if charger_id in backend.ids:
                yield backend
                return
    raise ValleyfillError(f"no board {charger_id} was found")


def _open(module: str, urls: Sequence[str], options: ConnectOptions) -> AbstractContextManager[Backend]:
    opened: AbstractContextManager[Backend] = import_module(module).open_backend(urls, options)
    return opened


def _not_found(fleet: Fleet, found: Collection[str]) -> Fleet:
    """Warns of chargers that are not in the fleet, and fails if that is all that were found."""
    unknown_ids = abbreviate([printable(name) for name in sorted(set(found).difference(fleet.ids))])
    missing = fleet.select(np.flatnonzero([name not in found for name in fleet.ids]))
    if fleet.ids and missing.ids == fleet.ids:
        raise InputError(
            f"no board has the id of a car in this night's fleet. The boards are {unknown_ids}; "
            "give one another id with `valleyfill flash --id`"
        )
    if fleet.ids and unknown_ids:
        log.warning("%s: not in this night's fleet, and left alone", unknown_ids)
    return missing


def _urls_by_kind(hardware: Hardware) -> dict[str, list[str]]:
    urls: dict[str, list[str]] = defaultdict(list)
    for url in hardware.ports:
        scheme = url.partition("://")[0]
        urls[scheme if scheme in KINDS else "serial"].append(url)
    if hardware.broker is not None:
        urls["mqtt"].append(hardware.broker)
    return urls
