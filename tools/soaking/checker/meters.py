"""Checks that the chargers' meters and the result files all tell of the energy that the cars drew."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

from .night import Night
from .power_flow import fuse_currents_a, other_load_kw, voltages_pu
from .results import Failure, Report, Results

_METER_KWH, _METER_SHARE = 0.02, 0.01  # a meter may be off by their sum
_ROUNDING_KW = 0.002


def errors_kwh(results: Results) -> dict[str, float]:
    """Metered less drawn, for each charger that is not said to have estimated."""
    measuring = [name for name in results.metered_kwh if name not in results.estimated]
    return {name: results.metered_kwh[name] - results.power.drawn_kwh(name) for name in measuring}


def check_meters(night: Night, results: Results) -> Iterator[Failure]:
    for name, error_kwh in errors_kwh(results).items():
        drawn_kwh = results.power.drawn_kwh(name)
        if abs(error_kwh) > _METER_KWH + _METER_SHARE * drawn_kwh:
            text = f"{name} metered {drawn_kwh + error_kwh:.3f} kWh and drew {drawn_kwh:.3f}"
            yield Failure("meter", f"{text}, and is not said to have estimated")
    for day in results.days if night.output == "pilot" else ():
        for name in night.chargers:
            if day.power.drawn_kwh(name) > _METER_KWH and name not in day.summary["live"]["estimated"]:
                yield Failure("meter", f"{name} has no meter, and {day.name} does not say that it estimated")


def check_files(night: Night, report: Report) -> Iterator[Failure]:
    """schedule.csv and the summary's figures must follow from power.csv and the true other load."""
    slots_s, power, summary = list(pairwise(night.edges_s(*report.span_s))), report.power, report.summary
    means_kw = [
        {name: 3600 * power.drawn_kwh(name, *slot_s) / night.slot_s for name in night.chargers}
        for slot_s in slots_s
    ]
    schedule_kw = defaultdict[tuple[float, str], float](float)
    for time_s, name, kw in report.schedule:
        schedule_kw[time_s, name] += kw
    for name in night.chargers:
        for (from_s, _), cars_kw in zip(slots_s, means_kw, strict=True):
            if abs((kw := schedule_kw[from_s, name]) - cars_kw[name]) > _ROUNDING_KW:
                text = f"{name} has {kw:.3f} kW in schedule.csv at {night.clock(from_s)}"
                yield Failure("files", f"{text}, and drew {cars_kw[name]:.3f}")
                break

    slots = [(night.truth.mean(*slot_s), kw) for slot_s, kw in zip(slots_s, means_kw, strict=True)]
    peak_kw = max(other_load_kw(night, load) + sum(cars_kw.values()) for load, cars_kw in slots)
    figures = [
        ("delivered_kwh", summary["delivered_kwh"], sum(map(power.drawn_kwh, night.chargers)), 0.01),
        ("peak_kw", summary["peak_kw"], peak_kw, 0.01),
    ]
    if night.on_fuses:
        currents_a = [fuse_currents_a(night, *slot) for slot in slots]
        said_a = {(fuse["name"], i): a for fuse in summary["fuses"] for i, a in enumerate(fuse["peak_a"], 1)}
        figures += [
            (f"peak_a of {key[0]} on L{key[1]}", said_a.get(key, -1), max(a[key] for a in currents_a), 0.02)
            for key in currents_a[0]
        ]
    else:
        lowest_pu = min(min(voltages_pu(night, *slot, "ac").values()) for slot in slots)
        figures.append(("min_voltage_pu", summary["min_voltage_pu"], lowest_pu, 2e-5))
    for key, said, value, tolerance in figures:
        if abs(said - value) > tolerance:
            yield Failure("files", f"{key} is {said}, and power.csv gives {value:.5f}")
