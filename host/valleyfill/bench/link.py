"""The bytes that a plan puts on a link, and how long they take there."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from valleyfill.bench.cases import load_case
from valleyfill.bench.trial import METHODS, LinkMeasurement, run_trial
from valleyfill.links.ports import DEFAULT_BAUD

log = logging.getLogger(__name__)

SLOTS = 52
BUS_BOARDS = 32  # the most that an RS-485 bus carries with ordinary transceivers
_BITS_PER_BYTE = 10
_FLOAT32_BYTES = 4


@dataclass(frozen=True)
class WireTime:
    """The time on the wire alone. It leaves out a board's work, and a bus's changes of direction."""

    method: str
    nodes: int
    dense_duals_bytes: int | None  # of one round, as the paper sends them: every row, as 32-bit floats
    own_link_s: float
    bus_s: float


def measure(nodes: Sequence[int], max_rounds: int | None = None) -> list[LinkMeasurement]:
    plans = []
    for size in nodes:
        scenario = load_case(size, SLOTS)
        for method in METHODS:
            log.info("Planning %d nodes by %s", size, method)
            plans.append(run_trial(scenario, method, max_rounds=max_rounds).link)
    return plans


def wire_time(plan: LinkMeasurement) -> WireTime:
    """This assumes that the boards on the bus are in one group, and so share every broadcast of prices."""

    def seconds(boards: int) -> float:
        return round((plan.shared_bytes + boards * plan.own_bytes) * _BITS_PER_BYTE / DEFAULT_BAUD, 2)

    duals_bytes = plan.rows * SLOTS * _FLOAT32_BYTES or None
    return WireTime(plan.method, plan.nodes, duals_bytes, seconds(1), seconds(BUS_BOARDS))
