"""The schedule of one car's stay, and the steps by which it is improved. Energy is in kW x slots.

The long steps are generators, which yield whenever they have made a few kilobytes of garbage: see
`Charger.work`.
"""

import struct

from vfwire import planning

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator

    from vfcharger.planning.kernels import Kernel, Vector
    from vfcharger.planning.need import Need

_MAX_STEPS = 40  # Newton steps end in a handful; this bounds the bisections that guard them
_ROUNDING = 2e-6  # of a sum of float32


class StayPlan:
    """Its vectors are views of the planner's buffers, over the slots of the stay.

    kw:    the schedule
    room:  how far each slot's power may rise above `low`, or above 0; at first it is each slot's `cap`
    price: the price of each slot in this round; shared with the charger's other stays
    trial: the next schedule while it is being worked out; also shared
    """

    def __init__(
        self,
        kernel: "Kernel",
        car: "Need",
        energy: float,
        kw: "Vector",
        room: "Vector",
        price: "Vector",
        trial: "Vector",
    ) -> None:
        self.kernel, self.car = kernel, car
        self.max_kw: float = car.max_kw
        self.kw, self.room, self.price, self.trial = kw, room, price, trial
        self._caps: tuple[float, ...] = room[0], room[len(room) // 2], room[-1]  # only the ends can differ
        # In a shortage `need` falls below `full_need`, and the difference is the car's shortfall.
        self.full_need = self.need = min(energy, kernel.total(room))
        self.low_buffer: Vector | None = None  # space for `low`, if it has a minimum rate
        self.low: Vector | None = None  # each slot's least power, once its on and off slots are chosen

    def cap(self, k: int) -> float:
        """The highest mean power in a slot, which is below max_kw where the car is there only in part."""
        return self._caps[0 if not k else 1 if k < len(self.kw) - 1 else 2]

    def relax(self) -> None:
        """Forget which slots are on and off, so that each may take from 0 to its cap."""
        if self.low:
            self.low = None
            for k in range(len(self.room)):
                self.room[k] = self.cap(k)

    def accept(self) -> None:
        """Lower the need to the energy of the present schedule."""
        energy = self.kernel.total(self.kw)
        if energy < self.need * (1 - 2 * _ROUNDING):  # with less margin, rounding would lower it every time
            self.need = energy

    def descend(self, size: float, shrink: float, share: bool) -> "Iterator[None]":
        """The paper's shrunken primal update: trial = Proj(Proj(tau u - alpha gradient) / tau)."""
        kernel, trial = self.kernel, self.trial
        trial[:] = self.price
        kernel.scale(trial, -size / shrink, 0)
        kernel.add(trial, self.kw)
        elasticity = self.need / size if share else 0
        yield from self._project(shrink, elasticity)
        if shrink != 1:
            yield from self._project(1 / shrink, elasticity)

    def trim(self) -> bool:
        """Cut each slot of the trial by the fraction in `price`. Returns whether that changed anything."""
        trial, changed = self.trial, False
        for k in range(len(trial)):
            cut = self.price[k]
            if cut > 0 and trial[k]:
                trial[k] *= max(1 - cut, 0)
                changed = True
        return changed

    def fill(self, order: "Iterable[int]", need: float) -> None:
        """trial = full rate in one slot after another, until the need is met."""
        for k in order:
            cap = self.cap(k) if need else 0
            self.trial[k] = min(cap, need)
            need = need - cap if need > cap else 0

    def adopt(self) -> float:
        """Make the trial the schedule. Returns the sum of the squared changes."""
        self.kernel.subtract(self.kw, self.trial)
        change = self.kernel.dot(self.kw, self.kw)
        self.kw[:] = self.trial
        return change

    def cheapest(self) -> float:
        """The cost of the need in its cheapest slots. It ignores the minimum rate, so it is a lower bound."""
        self.fill(self.kernel.ranks(self.price), self.need)
        return self.kernel.dot(self.trial, self.price)

    def upload(self, change: float, cheapest: float) -> bytes:
        """The reply to STEP: the levels, less the zeros at both ends, and which lie between their bounds."""
        kernel, kw, work = self.kernel, self.kw, self.trial
        shortfall = self.full_need - kernel.total(kw)
        if shortfall < self.full_need * 4 * _ROUNDING:
            shortfall = 0
        work[:] = kw
        kernel.scale(work, planning.FULL / self.max_kw, 0)
        levels = kernel.levels(work)
        work[:] = kw
        if self.low:
            kernel.subtract(work, self.low)
        free = kernel.inside(work, self.room, _ROUNDING * self.max_kw * self.max_kw)
        first, end = 0, len(kw)
        while first < end and not (levels[2 * first] or levels[2 * first + 1]):
            first += 1
        while first < end and not (levels[2 * end - 2] or levels[2 * end - 1]):
            end -= 1
        bits = bytearray((end - first + 7) // 8)
        for k in range(end - first):
            bits[k >> 3] |= free[first + k] << (k & 7)
        head = struct.pack(
            planning.UPLOAD_LAYOUT, planning.UPLOAD, first, self.need, shortfall, change, cheapest
        )
        return head + memoryview(levels)[2 * first : 2 * end] + bits

    def _project(self, factor: float, elasticity: float) -> "Iterator[None]":
        """trial = the schedule nearest to factor * trial that lies within its bounds and sums to the need.

        That is clip(trial + shift), for one shift. When a shortage is shared, a positive shift also gives up
        `elasticity * shift` of the need.
        """
        kernel, x, room, need = self.kernel, self.trial, self.room, self.need
        kernel.scale(x, factor, 0)
        if not kernel.dot(x, x) < 1e36:  # also catches NaN, which ulab would clip to full power
            raise ValueError
        if self.low:
            kernel.subtract(x, self.low)
            need -= kernel.total(self.low)
        if not elasticity and need >= kernel.total(room):
            x[:] = room
        else:
            # Counted from where the marginal slot starts to fill, the shift is small however steep the
            # prices are, so that float32 is enough for it.
            yield
            origin = self._marginal_shift(need, elasticity)
            kernel.scale(x, 1, origin)
            yield from self._search_shift(origin, need, elasticity)
            kernel.clip(x, room)
        if self.low:
            kernel.add(x, self.low)

    def _marginal_shift(self, need: float, elasticity: float) -> float:
        """The shift at which the last slot that the need reaches starts to fill."""
        order = self.kernel.ranks(self.trial)
        at = len(order) - 1
        while at:
            need -= self.room[order[at]]
            if need < (-elasticity * min(self.trial[order[at - 1]], 0) if elasticity else 0):
                break
            at -= 1
        return float(-self.trial[order[at]])

    def _search_shift(self, origin: float, need: float, elasticity: float) -> "Iterator[None]":
        """Shift the trial until it meets the need: Newton steps, and bisection where they would stray."""
        tolerance = _ROUNDING * max(self.need, self.max_kw)
        # The shift may be exactly 0, so start just below. One of max_kw fills the marginal slot.
        least, most = -self.max_kw / 64, self.max_kw
        if elasticity:
            most = max(most, need / elasticity - origin)
        at, to = 0.0, self.max_kw / 2
        for step in range(_MAX_STEPS):
            if not step % 2:
                yield
            energy, slope = self.kernel.shift(self.trial, self.room, to - at)
            at, surplus = to, energy - need
            if elasticity and origin + at >= 0:
                surplus += elasticity * (origin + at)
                slope += elasticity
            if abs(surplus) <= tolerance or (surplus > 0 and not energy):
                return
            if surplus > 0:
                most = at
            else:
                least = at
            to = at - surplus / slope if slope else -origin
            if not least < to < most:
                to = (least + most) / 2
            if to == at:
                return
