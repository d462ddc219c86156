"""Checks that the meters and the result files all tell of the energy that the cars drew."""

from collections.abc import Iterator
from itertools import pairwise

from .files import Failure, Night, Results
from .power_flow import voltages_pu

_METER_KWH, _METER_SHARE = 0.02, 0.01  # a meter may be off by their sum
_ROUNDING_KW = 0.002


def errors_kwh(results: Results) -> dict[str, float]:
    """Metered less drawn, for each charger that is not said to have estimated."""
    measuring = [name for name in results.power if name not in results.summary["live"]["estimated"]]
    return {name: results.metered_kwh[name] - results.drawn_kwh(name) for name in measuring}


def check_meters(night: Night, results: Results) -> Iterator[Failure]:
    for name, error_kwh in errors_kwh(results).items():
        drawn_kwh = results.drawn_kwh(name)
        if abs(error_kwh) > _METER_KWH + _METER_SHARE * drawn_kwh:
            text = f"{name} metered {drawn_kwh + error_kwh:.3f} kWh and drew {drawn_kwh:.3f}"
            yield Failure("meter", f"{text}, and is not said to have estimated")
    if night.output == "pilot":
        for name in errors_kwh(results):
            if results.drawn_kwh(name) > _METER_KWH:
                yield Failure("meter", f"{name} has no meter, and is not said to have estimated")


def check_files(night: Night, results: Results) -> Iterator[Failure]:
    """schedule.csv and the summary's figures must follow from power.csv."""
    means_kw = [
        {name: 3600 * results.drawn_kwh(name, *slot) / night.slot_s for name in results.power}
        for slot in pairwise(night.edges_s)
    ]
    for name, schedule_kw in results.schedule_kw.items():
        for slot, kw in enumerate(schedule_kw):
            if abs(kw - means_kw[slot][name]) > _ROUNDING_KW:
                text = f"{name} has {kw:.3f} kW in schedule.csv at {night.clock(slot * night.slot_s)}"
                yield Failure("files", f"{text}, and drew {means_kw[slot][name]:.3f}")
                break

    nominal_kw, slots = sum(line.load_kva.real for line in night.lines), range(len(means_kw))
    totals_kw = [nominal_kw * night.factors[slot] + sum(means_kw[slot].values()) for slot in slots]
    lowest_pu = min(min(voltages_pu(night, slot, means_kw[slot], "ac").values()) for slot in slots)
    figures = {
        "delivered_kwh": (sum(map(results.drawn_kwh, results.power)), 0.01),
        "peak_kw": (max(totals_kw), 0.01),
        "min_voltage_pu": (lowest_pu, 2e-5),
    }
    for key, (value, tolerance) in figures.items():
        if abs(results.summary[key] - value) > tolerance:
            yield Failure("files", f"{key} is {results.summary[key]}, and power.csv gives {value:.5f}")
