"""The time axis and the feeder's drawing, on any night and any tree."""

from datetime import datetime
from itertools import combinations
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from valleyfill.problem.horizon import Horizon
from valleyfill.report.figures.time_axis import time_ticks
from valleyfill.report.figures.tree_layout import lay_out_tree


def horizon(start, zone="Europe/Oslo", slots=24, slot_minutes=15):
    zone = ZoneInfo(zone)
    return Horizon(
        datetime.fromisoformat(start).replace(tzinfo=zone).timestamp(), zone, slots, 60 * slot_minutes
    )


@pytest.mark.parametrize(
    ("start", "labels"),
    [
        ("2026-10-24T23:00", "23:00<br>24 Oct|00:00<br>25 Oct|01:00|02:00|02:00<br>CET|03:00|04:00"),
        ("2026-03-28T23:00", "23:00<br>28 Mar|00:00<br>29 Mar|01:00|03:00<br>CEST|04:00|05:00|06:00"),
    ],
)
def test_the_axis_is_real_time_labelled_by_the_clock(start, labels):
    assert time_ticks(horizon(start), 9) == {"tickvals": list(range(7)), "ticktext": labels.split("|")}


@given(
    start=st.sampled_from(["2026-10-24T19:07", "2026-03-28T22:00", "2026-04-04T18:30", "2026-11-01T00:00"]),
    zone=st.sampled_from(["Europe/Oslo", "America/Denver", "Asia/Kathmandu", "Australia/Lord_Howe", "UTC"]),
    slots=st.integers(1, 288),
    slot_minutes=st.sampled_from([1, 5, 15, 60]),
    most=st.sampled_from([4, 9]),
)
def test_ticks_tell_the_local_time_and_keep_apart(start, zone, slots, slot_minutes, most):
    night = horizon(start, zone, slots, slot_minutes)
    found, hours = time_ticks(night, most), slots * slot_minutes / 60
    assert found["tickvals"]
    for at_h, text in zip(found["tickvals"], found["ticktext"], strict=True):
        assert 0 <= at_h <= hours + 1e-9
        assert text[:5] == f"{datetime.fromtimestamp(round(night.start_s + 3600 * at_h), night.zone):%H:%M}"
    assert (np.diff(found["tickvals"]) >= 0.69 * hours / most).all()


@given(st.lists(st.integers(0, 8), max_size=40))
def test_no_two_lines_of_a_feeder_touch_but_at_a_bus(steps_back):
    parent = np.array([-1, *(max(bus - back, -1) for bus, back in enumerate(steps_back))])
    column, row = lay_out_tree(parent)
    covered = {bus: {(column[bus], row[bus])} for bus in range(len(parent))}
    for bus in np.flatnonzero(parent >= 0):
        above = parent[bus]
        assert column[bus] > column[above]
        covered[bus] |= {
            (column[above], y) for y in range(min(row[[above, bus]]), max(row[[above, bus]]) + 1)
        }
        covered[bus] |= {(x, row[bus]) for x in np.arange(column[above], column[bus], 0.5)}
    assert len(set(zip(column, row, strict=True))) == len(parent)
    for one, other in combinations(covered, 2):
        joined = parent[other] == one or parent[other] == parent[one] >= 0
        assert joined or not covered[one] & covered[other]


def test_a_line_deeper_than_pythons_stack_is_one_row():
    column, row = lay_out_tree(np.arange(-1, 4999))
    assert column.tolist() == list(range(5000)) and not row.any()
