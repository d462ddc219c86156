"""Charges the car: follows the schedule that the coordinator has granted, and meters the energy."""

from vfcharger.control.service import ControlService
from vfcharger.control.store import StateStore

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from vfcharger.charger import Charger
    from vfcharger.control.service import NeedsHolder
    from vfcharger.simulation.service import SimulationService


def attach(
    charger: "Charger", settings: "dict[str, Any]", folder: str = ""
) -> "ControlService | SimulationService":
    """Give a charger its output and the service for live requests. `folder` holds the stored state.

    Raises ValueError if the output's settings or the stored state cannot be used.
    """
    try:
        service = _make_service(settings["output"], StateStore(folder), charger.planner, settings["slots"])
    except (KeyError, TypeError) as error:
        raise ValueError("output: a setting is missing or of the wrong type: %s" % error)
    charger.add(service)
    return service


def _make_service(
    output: "dict[str, Any]", store: StateStore, planner: "NeedsHolder", max_slots: int
) -> "ControlService | SimulationService":
    if output["kind"] == "openevse":
        from vfcharger.outputs.openevse import OpenEvse

        return ControlService(OpenEvse(output), store, planner, max_slots)
    if output["kind"] == "pilot":
        from vfcharger.outputs.pilot import Pilot

        return ControlService(Pilot(output), store, planner, max_slots)
    if output["kind"] == "simulated":
        from vfcharger.simulation.service import SimulationService

        return SimulationService(output, store, planner, max_slots)
    raise ValueError("output: kind must be openevse, pilot or simulated")
