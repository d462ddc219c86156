"""`valleyfill emulate`"""

import logging
import time
from typing import Annotated

import typer

from valleyfill.cli import options
from valleyfill.errors import InputError

log = logging.getLogger(__name__)

_POLL_S = 0.5


def command(
    scenario: options.ScenarioPath,
    ports: Annotated[int, typer.Option(help="How many ports to share the boards among.")] = 6,
    board: options.Board = None,
    heap_kib: options.HeapKib = None,
    keys: options.Keys = None,
) -> None:
    """Serve an emulated board for each car until Ctrl-C, and print the URL of each port."""
    from valleyfill.inputs.load import as_scenario
    from valleyfill.links.keys import Keys
    from valleyfill.problem.fleet import stays_by_charger
    from valleyfill.simulation.emulator.emulator import Emulator, emulated_settings
    from valleyfill.simulation.emulator.runtime import EmulatorError

    loaded = as_scenario(scenario)
    stays = stays_by_charger(loaded.fleet)
    if not stays:
        raise InputError("no car is plugged in during the horizon, so there is no board to emulate", scenario)
    settings = emulated_settings(loaded.horizon.slots, cars=True)
    with Emulator(
        stays, Keys.open(keys), board=board, heap_kib=heap_kib, ports=ports, settings=settings
    ) as emulator:
        print("\n".join(emulator.urls), flush=True)
        log.info("%d boards are ready on %d ports. Ctrl-C stops them", len(stays), len(emulator.urls))
        while emulator.running:
            time.sleep(_POLL_S)
    raise EmulatorError("the emulated boards have stopped")
