"""Works out the other load: a reading less the chargers' draw. It refuses readings that cannot be true.

The draw at the moment of a reading is known only as a range, so the other load is too. The estimate stays
where it was unless that range rules it out. So a car's own start or stop moves it neither way.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from valleyfill.arrays import Bools, Floats
from valleyfill.live.metering.charger_draw import BOARD_LAG_S, METER_LAG_S, ChargerDraws
from valleyfill.live.metering.head import FeederHead
from valleyfill.meters.base import Reading

CLEAR_KW = 1.0  # a difference that the instruments do not explain; a car at 6 A draws more
_DRAW_ERROR = 0.05  # the share by which the chargers and the meter may disagree beyond that
_MOST_TIMES_SIZE = 5
_NEXT_TO_NOTHING = 0.01  # of the load before; watts that are taken for kW, or the reverse, are out by 1,000
_LOWEST_AMPS_SHARE = 0.75  # of the current that the power needs at the nominal voltage
_FROZEN_S = 20  # some meters have a new value only every 10 s
_LIVELY_READINGS, _STUCK_S = 30, 120  # after so many in a row that differ, one that stays this long is frozen
_DISTRUST_S = 3600  # after a reading below the chargers' draw, a lower draw proves nothing for this long
_FOLLOW_UP_S = METER_LAG_S + 2 * BOARD_LAG_S
_SAME_KW = 0.01

FROZEN = "is frozen: it reads the same while the chargers' draw changes"
STUCK = "is frozen: its reading has stopped changing"
TOO_LOW = "reads less than the chargers alone draw. Check its sign, unit and phases, or set [meter] exports"


class OtherLoad(NamedTuple):
    time_s: float
    kw: Floats  # [phase]


class _Sample(NamedTuple):
    time_s: float
    reading: Reading
    kw: Floats  # [phase]


class LoadEstimator:
    def __init__(
        self,
        head: FeederHead,
        draws: ChargerDraws,
        expected_kw: Callable[[float], Floats],
        *,
        generates: bool,
    ) -> None:
        """`expected_kw` gives the other load [phase] that is forecast for a time."""
        self._head, self._draws, self._expected_kw, self._generates = head, draws, expected_kw, generates
        self.settled: OtherLoad | None = None  # from the last reading that the polls have caught up with
        self._first: OtherLoad | None = None  # until there is one, the first reading less its poll's draw
        self.doubt: str | None = None  # completes "the meter ...", while its readings cannot be true
        self.is_proven = False  # it has read a real load, which one with the wrong unit never does
        self._pending: deque[_Sample] = deque()
        self._received_s = -math.inf
        self._usual_kw: float | None = None  # the total, beside which a reading may be next to nothing
        # The last values that were settled, and the other loads that fit all polls since they first came.
        self._values: tuple[object, ...] = ()
        self._fitting_kw, self._contradicted_s = np.zeros((2, 3)), math.inf
        self._values_s, self._changes, self._was_lively = -math.inf, 0, False  # since when; changes in a row
        self._outdrawn_kw, self._outdrawn_s = 0.0, -math.inf  # the draw that it last read less than
        self.naive_kw, self._changed_s = np.zeros(3), -math.inf  # the reading less the last poll's draw

    def add(self, reading: Reading, now_s: float) -> None:
        """Call after each poll that finds a reading. It need not be a new one."""
        if (time_s := now_s - reading.age_s) < self._received_s + 0.05:
            return
        # As a slot begins, the estimate moves with the forecast, which the load need not do.
        before_s = self._received_s if self.settled else time_s
        moved_kw = self._expected_kw(time_s) - self._expected_kw(before_s)
        self._received_s = time_s
        if self._usual_kw is None:
            self._usual_kw = float(self._expected_kw(time_s).sum())
        if doubt := self.objection(reading):
            self.doubt, self._values = doubt, ()  # the next reading is news, even if it is as the last
            self._pending.clear()
            return
        sample = _Sample(time_s, reading, self.phase_kw(reading))
        self._pending.append(sample)
        naive_kw = sample.kw - self.chargers_kw(reading, self._draws.latest_kw)
        if np.abs([naive_kw - self.naive_kw, moved_kw]).max() > _SAME_KW or _values(reading) != self._values:
            self._changed_s = now_s
        self.naive_kw = naive_kw
        if len(self._pending) == 1:
            self._first = OtherLoad(time_s, naive_kw)

    def settle(self, estimated: Bools) -> list[OtherLoad]:
        """Takes the readings that the polls have caught up with. `estimated` is that of `Statuses`."""
        found = []
        while self._pending and self._draws.is_settled(self._pending[0].time_s):
            if load := self._settle(self._pending.popleft(), estimated):
                found.append(load)
                self.settled = load
        self._draws.forget_before(self._pending[0].time_s if self._pending else self._draws.polled_s - 60)
        return found

    def provisional(self) -> OtherLoad | None:
        """What the newest reading shows already: a rise that no car's start can explain, but no fall."""
        if not self._pending or self.doubt:
            return None
        least_kw, most_kw = self._range_kw(sample := self._pending[-1])
        contradicts = self._contradicted_s < math.inf or (least_kw > self._fitting_kw[1] + _SAME_KW).any()
        if contradicts and _values(sample.reading) == self._values:
            return None  # the cars have changed, and the reading has yet to follow
        if not (self.settled or self._generates) and most_kw.min() < -CLEAR_KW:
            return None
        most_kw = np.maximum(most_kw, self.settled.kw if self.settled else least_kw)
        return OtherLoad(sample.time_s, self._carried_kw(sample).clip(least_kw, most_kw))

    def due_s(self) -> float:
        """When a poll would next make things clearer, even if nothing changes by then."""
        now_s = self._draws.polled_s
        if self._pending and now_s < self._changed_s + _FOLLOW_UP_S:
            carried_kw = self._carried_kw(self._pending[-1]) if self.settled else np.inf
            if self.doubt or np.abs(self.naive_kw - carried_kw).max() > _SAME_KW:
                return now_s + BOARD_LAG_S
        return math.inf if self.doubt else max(self._contradicted_s + _FROZEN_S, now_s + BOARD_LAG_S)

    def objection(self, reading: Reading) -> str | None:
        """Why this reading cannot be true, whatever the chargers draw."""
        head, kw = self._head, self.phase_kw(reading)
        if max(3 * np.abs(kw).max(), abs(sum(reading.kw))) > _MOST_TIMES_SIZE * head.most_kw:
            total_kw = max(np.abs(kw).sum(), abs(sum(reading.kw)))
            return f"reads {total_kw:,.0f} kW, far more than the feeder can carry. Check its unit and scale"
        if np.abs(kw).sum() < _LOWEST_AMPS_SHARE * abs(sum(reading.kw)) - CLEAR_KW:
            return "reads currents that are too low for its power. Check amps_scale"
        usual_kw = 0 if self._generates else self._usual_kw or 0
        if usual_kw > CLEAR_KW and np.abs(kw).sum() < _NEXT_TO_NOTHING * usual_kw:
            return f"reads next to nothing, where about {usual_kw:,.1f} kW is expected"
        return None

    def phase_kw(self, reading: Reading) -> Floats:
        """[phase] A fuse is loaded by its current, which counts as the power that it could carry."""
        head, kw = self._head, np.array(reading.kw)
        if head.kw_per_amp and reading.amps:
            # A current has no sign. It flows out only if the power clearly does.
            size_kw = np.array(reading.amps) * head.kw_per_amp
            signed_kw: Floats = np.where(kw < -size_kw / 2, -size_kw, size_kw)
            return signed_kw
        return np.array(reading.kw, float) if self._by_phase(reading) else sum(reading.kw) * head.load_share

    def chargers_kw(self, reading: Reading, kw: Floats) -> Floats:
        """[phase] What `kw` [charger] adds to `phase_kw` of such a reading."""
        head = self._head
        added: Floats = head.charger_share @ kw if self._by_phase(reading) else kw.sum() * head.load_share
        return added

    def _by_phase(self, reading: Reading) -> bool:
        return self._head.by_phase and (len(reading.kw) == 3 or bool(self._head.kw_per_amp and reading.amps))

    def _range_kw(self, sample: _Sample) -> Floats:
        """[2, phase] The least and the most that the other load can have been."""
        low_kw, high_kw = self._draws.range_at(sample.time_s)
        return np.array([sample.kw - self.chargers_kw(sample.reading, kw) for kw in (high_kw, low_kw)])

    def _carried_kw(self, sample: _Sample) -> Floats:
        """The settled load, moved on as it was expected to move."""
        last = self.settled or self._first
        assert last is not None
        return last.kw + self._expected_kw(sample.time_s) - self._expected_kw(last.time_s)

    def _settle(self, sample: _Sample, estimated: Bools) -> OtherLoad | None:
        least_kw, most_kw = range_kw = self._range_kw(sample)
        if _values(sample.reading) == self._values:
            self._changes = 0
            if self._was_lively and sample.time_s - self._values_s >= _STUCK_S:
                self.doubt = self.doubt or STUCK
                return None
            # One reading stands for one other load. If none fits every poll, the reading is old.
            least_kw = np.maximum(least_kw, self._fitting_kw[0])
            most_kw = np.minimum(most_kw, self._fitting_kw[1])
            self._fitting_kw = np.array([least_kw, most_kw])
            if (least_kw - most_kw).clip(min=0).sum() > CLEAR_KW:
                self._contradicted_s = min(self._contradicted_s, sample.time_s)
                if self._draws.polled_s - self._contradicted_s >= _FROZEN_S:
                    self.doubt = self.doubt or FROZEN
                return None
            least_kw, most_kw = np.sort(self._fitting_kw, axis=0)
        else:
            self._values, self._fitting_kw, self._contradicted_s = _values(sample.reading), range_kw, math.inf
            self._values_s, self._changes = sample.time_s, self._changes + 1
            self._was_lively = self._changes >= _LIVELY_READINGS and np.abs(sample.kw).sum() > CLEAR_KW
        if self._reads_too_low(sample, estimated):
            self.doubt = TOO_LOW
            return None
        kw = self._carried_kw(sample).clip(least_kw, most_kw)
        self.doubt, self._usual_kw = None, float(kw.sum())
        self.is_proven |= bool(np.abs(sample.kw).sum() > CLEAR_KW)
        return OtherLoad(sample.time_s, kw)

    def _reads_too_low(self, sample: _Sample, estimated: Bools) -> bool:
        """A charger that estimates its draw may be counting three phases for a car that uses one."""
        if self._generates:
            return False
        low_kw = (1 - _DRAW_ERROR) * self._draws.range_at(sample.time_s).low_kw
        sure_kw = float(np.where(estimated, low_kw / 3, low_kw).sum())
        left_kw = sample.kw - self.chargers_kw(sample.reading, low_kw * ~estimated)
        if min(left_kw.min(), sample.kw.sum() - sure_kw) < -CLEAR_KW:
            self._outdrawn_kw, self._outdrawn_s = sure_kw, sample.time_s
            self._usual_kw = max(self._usual_kw or 0, sure_kw)
            return True
        if sample.kw.sum() >= self._outdrawn_kw:
            self._outdrawn_s = -math.inf
        return sample.time_s < self._outdrawn_s + _DISTRUST_S


def _values(reading: Reading) -> tuple[object, ...]:
    return reading.kw, reading.amps
