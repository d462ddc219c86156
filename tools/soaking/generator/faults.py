"""Draws the faults of a night. Each names its charger and its time, so the checker knows what was played."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from random import Random

from .draws import Row, Timeline, log_uniform, moment

_ALL = (
    "cut_link", "cut_power", "stop_coordinator", "unplug", "slow_car", "weak_car", "limited_car",
    "sleeping_car", "charge_now",
)  # fmt: skip
_REAL = (*_ALL, "reseat_plug", "full_car", "timer_car", "single_phase_car", "preheat", "until_full")
FAULT_KINDS = {
    "simulated": _ALL,
    "openevse": (*_REAL, "meter_glitch", "stop_button", "restart_controller", "capped_controller"),
    "pilot": (*_REAL, "short_pilot"),
}
_BATTERY_KINDS = ("full_car", "until_full")
_MAY_LAST_ALL_NIGHT = (
    "slow_car", "weak_car", "limited_car", "sleeping_car", "charge_now", "single_phase_car", "preheat",
    "capped_controller",
)  # fmt: skip
METER_KINDS = ("silent_meter", "frozen_meter", "wrong_meter")
LIMIT_KINDS = ("grid_limit", "silent_limit")
# A fault ends with its night, and the manual does not say what these then mean for a car that stays on.
_WITHIN_A_NIGHT = (*_BATTERY_KINDS, "preheat", "timer_car", "single_phase_car")
_SILENCES = ("cut_link", "cut_link", "cut_power", "stop_coordinator")
_SCALES = (0, 0, -1, 0.001, 1000, 0.5, 0.8, 1.3, 3)


def draw_faults(random: Random, output: str, fleet: Sequence[Row], timeline: Timeline) -> list[Row]:
    """Those of the chargers and the coordinator. Runs of several days have more and longer silences."""
    faults: list[Row] = []
    with_battery: set[str] = set()
    kinds = [kind for kind in FAULT_KINDS[output] if timeline.nights == 1 or kind not in _WITHIN_A_NIGHT]
    chosen = random.choices(kinds, k=random.randint(1, 3 if timeline.has_days else 6))
    chosen += random.choices(_SILENCES, k=random.randint(0, 2) * timeline.has_days)
    edges = timeline.fault_edges
    for kind in chosen:
        stay, last = random.choice(fleet), edges[-1] - timedelta(minutes=2)
        during = stay["arrival"], min(stay["departure"] - timedelta(minutes=2), last)
        if during[0] >= during[1] or random.random() >= 0.8:
            during = edges[0], last
        at = moment(random, *during, edges)
        fault: Row = {"kind": kind, "ids": [stay["id"]], "at": f"{at:%H:%M:%S}"}
        if kind == "stop_coordinator":
            del fault["ids"]
        if kind in _BATTERY_KINDS:
            if stay["id"] in with_battery:
                continue
            with_battery.add(stay["id"])
        if kind in _BATTERY_KINDS or (kind in _MAY_LAST_ALL_NIGHT and random.random() < 0.6):
            del fault["at"]
        later = moment(random, at + timedelta(minutes=1), edges[-1] - timedelta(seconds=1), edges)
        faults.append(fault | _own_keys(random, kind, stay, later, 6 if timeline.has_days else 1))
    return faults


def _own_keys(random: Random, kind: str, stay: Row, later: datetime, stretch: int) -> Row:
    """Outages last up to `stretch` times as long as in a single night."""

    def between(low: float, high: float) -> float:
        return log_uniform(random, low, high)

    outage = {"minutes": random.choice((0, between(0.2, 20), between(5, 150) * stretch))}
    battery = {"kwh": max(round(stay["energy_kwh"] * between(0.3, 2.5), 2), 0.5)}
    keys: dict[str, Row] = {
        "cut_link": {"minutes": between(1, 400) * stretch},
        "cut_power": outage,
        "stop_coordinator": outage,
        "reseat_plug": {"seconds": between(2, 400)},
        "short_pilot": {"ms": round(between(20, 5000))},
        "stop_button": {"minutes": between(0.5, 200)},
        "slow_car": {"seconds": between(5, 200)},
        "weak_car": {"draws": between(0.3, 0.97)},
        "limited_car": {"kw": between(1.4, stay["max_kw"])},
        "sleeping_car": {"offers": random.choice((1, 2, 4, 255))},
        "full_car": battery,
        "until_full": battery,
        "timer_car": {"until": f"{later:%H:%M:%S}"},
        "single_phase_car": {"stated": random.random() < 0.5},
        "preheat": {"minutes": between(5, 40), "kw": between(1, 6)},
        "capped_controller": {"amps": random.randint(6, 15)},
    }
    return keys.get(kind, {})


def draw_meter_faults(random: Random, timeline: Timeline) -> list[Row]:
    faults = [
        _of_the_site(random, kind, timeline)
        for kind in random.choices(METER_KINDS, k=random.choice((1, 1, 2)))
    ]
    return [
        fault | {"scale": random.choice(_SCALES)} if fault["kind"] == "wrong_meter" else fault
        for fault in faults
    ]


def draw_limits(random: Random, timeline: Timeline, other_kw: float, chargers_kw: float) -> list[Row]:
    """The operator's limits, each of which leaves the chargers a part of their power beside `other_kw`."""
    faults = [
        _of_the_site(random, "grid_limit", timeline)
        | {"kw": round(other_kw + chargers_kw * random.choice((0, *[random.uniform(0, 0.6)] * 4)), 1)}
        for _ in range(random.choice((1, 1, 2)))
    ]
    return faults + [_of_the_site(random, "silent_limit", timeline)] * (random.random() < 0.3)


def _of_the_site(random: Random, kind: str, timeline: Timeline) -> Row:
    edges = timeline.fault_edges
    at = moment(random, edges[0], edges[-1] - timedelta(minutes=2), edges)
    minutes = random.choice((log_uniform(random, 0.1, 20), *[log_uniform(random, 10, 240)] * 2))
    return {"kind": kind, "at": f"{at:%H:%M:%S}", "minutes": minutes}
