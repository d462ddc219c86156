"""Draws the chargers and their stays."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from random import Random

from .draws import Row, Timeline, moment, mostly_small

_MAX_KW = {1: (3.68, 3.7, 4.6, 7.4), 3: (11.0, 11.04, 22.0)}  # by phases
_MIN_KW = {1: (0, 0, 1.38, 1.4, 2.0), 3: (0, 0, 4.14, 4.2, 6.0)}
_FULL_BATTERY_KWH = 90


def draw_fleet(random: Random, timeline: Timeline, buses: int, *, on_fuses: bool) -> list[Row]:
    fleet: list[Row] = []
    for number in range(1, mostly_small(random, 2, 3 if timeline.has_days else 8) + 1):
        bus, phases = f"b{random.randint(1, buses)}", random.choice((1, 3))
        if on_fuses and phases == 1:
            bus += random.choice((".1", ".1", ".L1", ".2", ".L2", ".3"))
        edges = timeline.edges[: timeline.slots + 1]
        first, last = edges[0], edges[-1]
        if timeline.nights > 1 and random.random() < 0.6:  # cars at all hours, even on a day of 23 hours
            first = moment(random, first, first + (last - first) / 2, edges)
            last = first + timedelta(hours=23)
            last = (
                min(last, edges[0] + timedelta(hours=23))
                if timeline.slots * timeline.slot < timedelta(hours=24)
                else last
            )
        fleet += _stays(random, f"ev{number}", bus, phases, (first, last), timeline)
    return fleet


def _stays(
    random: Random, name: str, bus: str, phases: int, span: Sequence[datetime], timeline: Timeline
) -> list[Row]:
    """One charger's stays, each in its own part of the span."""
    count, edges = random.choice((1, 1, 1, 2, 2, 3)), timeline.edges
    rating_kw = random.choice(_MAX_KW[phases])
    part = timedelta(seconds=(span[1] - span[0]).total_seconds() // count)
    stays: list[Row] = []
    for number in range(count):
        first, last = span[0] + number * part, span[0] + (number + 1) * part
        arrival = first if random.random() < 0.25 else moment(random, first, first + 0.45 * part, edges)
        departure = last if random.random() < 0.25 else moment(random, last - 0.45 * part, last, edges)
        if arrival >= edges[0] + timedelta(hours=23) and timeline.nights > 1:
            break  # it would belong to the next night
        max_kw = rating_kw if random.random() < 0.8 else min(rating_kw, random.choice(_MAX_KW[phases]))
        share = random.uniform(0.05, 0.7) if random.random() < 0.88 else random.uniform(0.7, 1.3)
        efficiency = random.choice((1, 1, 0.9))
        full_rate_kwh = max_kw * (departure - arrival).total_seconds() / 3600
        if random.random() < 0.7:  # the other long stays keep a site busy for days
            full_rate_kwh = min(full_rate_kwh, _FULL_BATTERY_KWH)
        full_rate_kwh = min(full_rate_kwh, 4 * _FULL_BATTERY_KWH)
        stays.append(
            {
                "id": name,
                "bus": bus,
                "arrival": arrival,
                "departure": departure,
                "energy_kwh": round(share * full_rate_kwh * efficiency, 2),
                "max_kw": max_kw,
                "min_kw": random.choice(_MIN_KW[phases]),
                "efficiency": efficiency,
                "phases": phases,
            }
        )
    return stays
