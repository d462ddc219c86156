"""How numbers, times and names are written on a page."""

from datetime import datetime

from valleyfill.inputs.scenario import Scenario
from valleyfill.problem.horizon import Horizon


def format_number(value: float) -> str:
    """A power or an energy. The larger it is, the fewer decimals it has."""
    decimals = 0 if abs(value) >= 1000 or value == 0 else 1 if abs(value) >= 10 else 2
    return f"{value:,.{decimals}f}"


def format_clock_time(time: datetime, horizon: Horizon) -> str:
    """Hours and minutes. The date is added on a horizon of over a day, and the zone if the clocks change."""
    day = f"{time.day} {time:%b} " if horizon.slots * horizon.slot_hours > 24 else ""
    clocks_change = horizon.time(0).utcoffset() != horizon.time(horizon.slots).utcoffset()
    return f"{day}{time:%H:%M}{f' {time:%Z}' if clocks_change else ''}"


def scenario_name(scenario: Scenario) -> str:
    """The name of the scenario's file, or of its folder if the file is called scenario.toml."""
    path = scenario.path.absolute()
    return path.parent.name if path.stem == "scenario" else path.stem
