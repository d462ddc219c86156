"""Carries out the committed schedule: the service that stands between the coordinator and the output."""

from vfcharger.control.service import ControlService
from vfcharger.control.store import Store

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from vfcharger.charger import Charger
    from vfcharger.simulation.service import SimulationService


def attach(
    charger: "Charger", settings: "dict[str, Any]", folder: str = ""
) -> "ControlService | SimulationService":
    """Add the live service to a charger. ValueError if the output's settings or the state cannot be used."""
    try:
        service = _service(settings["output"], Store(folder), charger.planner, settings["slots"])
    except (KeyError, TypeError) as error:
        raise ValueError("output: a setting is missing or of the wrong type: %s" % error)
    charger.add(service)
    return service


def _service(output: "dict[str, Any]", *rest: "Any") -> "ControlService | SimulationService":
    if output["kind"] == "openevse":
        from vfcharger.outputs.openevse import OpenEvse

        return ControlService(OpenEvse(output), *rest)
    if output["kind"] == "pilot":
        from vfcharger.outputs.pilot import Pilot

        return ControlService(Pilot(output), *rest)
    if output["kind"] == "simulated":
        from vfcharger.simulation.service import SimulationService

        return SimulationService(output, *rest)
    raise ValueError("output: kind must be openevse, pilot or simulated")
