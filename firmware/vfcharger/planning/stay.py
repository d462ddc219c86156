"""One car's stay, and the steps by which its schedule is improved. Energy is in kW x slots.

Its vectors are views of the planner's buffers, over the slots of the stay. The long steps are generators,
which yield wherever they have made a few kilobytes of garbage: see `Charger.work`.
"""

import struct

from vfwire import planning

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator, Sequence

    from vfcharger.planning.kernels import Kernel, Vector
    from vfcharger.planning.need import Need

_MOST_STEPS = 40  # Newton steps end in a handful; this bounds the bisections that guard them
_ROUNDING = 2e-6  # of a sum of float32


class Stay:
    def __init__(
        self,
        kernel: "Kernel",
        row: "Need",
        caps: "tuple[float, float]",
        asked: float,
        views: "list[Vector]",
    ) -> None:
        """`caps` are the rates allowed in its first and its last slot, which it may fill only in part."""
        self.kernel, self.row = kernel, row
        self.max_kw: float = row.max_kw
        self.kw, self.cap, self.price, self.trial = views  # the last two are shared with the other stays
        for k in range(len(self.kw)):
            self.kw[k], self.cap[k] = 0, self.max_kw
        self.cap[0], self.cap[-1] = caps
        self.asked = self.need = min(asked, kernel.total(self.cap))
        self.bounds: Sequence[Vector] = ()  # a stay with a minimum rate is given space for `low` and `room`
        # The rates lie between low and low + room. There is a `low` once it has chosen where it is on.
        self.low: Vector | None = None
        self.room = self.cap

    def accept(self) -> None:
        energy = self.kernel.total(self.kw)
        if energy < self.need * (1 - 2 * _ROUNDING):  # or rounding would wear the need down
            self.need = energy

    def descend(self, size: float, shrink: float, share: bool) -> "Iterator[None]":
        """The paper's shrunken primal update: trial = Proj(Proj(tau u - alpha gradient) / tau)."""
        kernel, trial = self.kernel, self.trial
        trial[:] = self.price
        kernel.scale(trial, -size / shrink, 0)
        kernel.add(trial, self.kw)
        give = self.need / size if share else 0
        yield from self._project(shrink, give)
        if shrink != 1:
            yield from self._project(1 / shrink, give)

    def trim(self) -> bool:
        """Takes the fraction `price` off the trial. False if that changes nothing."""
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
            cap = self.cap[k] if need else 0
            self.trial[k] = min(cap, need)
            need = need - cap if need > cap else 0

    def adopt(self) -> float:
        """The trial becomes the schedule. Gives the squared change."""
        self.kernel.subtract(self.kw, self.trial)
        change = self.kernel.dot(self.kw, self.kw)
        self.kw[:] = self.trial
        return change

    def cheapest(self) -> float:
        """The need's cost in its cheapest slots, with no minimum rate, so that the bound holds for any."""
        self.fill(self.kernel.ranks(self.price), self.need)
        return self.kernel.dot(self.trial, self.price)

    def upload(self, change: float, cheapest: float) -> bytes:
        """The schedule as levels, less the zeros at its ends, and a bit for each between its bounds."""
        kernel, kw, work = self.kernel, self.kw, self.trial
        shortfall = self.asked - kernel.total(kw)
        if shortfall < self.asked * 4 * _ROUNDING:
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

    def _project(self, factor: float, give: float) -> "Iterator[None]":
        """trial = the schedule nearest to factor * trial that lies within its bounds and sums to the need.

        That is clip(trial + shift), for one shift. A positive shift also forgoes `give * shift` of the need.
        """
        kernel, x, room, need = self.kernel, self.trial, self.room, self.need
        kernel.scale(x, factor, 0)
        if not kernel.dot(x, x) < 1e36:  # as a NaN is not: ulab would make full power of it
            raise ValueError
        if self.low:
            kernel.subtract(x, self.low)
            need -= kernel.total(self.low)
        if not give and need >= kernel.total(room):
            x[:] = room
        else:
            # Counted from where the marginal slot starts to fill, the shift is small however steep the
            # prices are, so that float32 is enough for it.
            yield
            origin = self._marginal(need, give)
            kernel.scale(x, 1, origin)
            yield from self._search(origin, need, give)
            kernel.clip(x, room)
        if self.low:
            kernel.add(x, self.low)

    def _marginal(self, need: float, give: float) -> float:
        """The shift at which the last slot that the need reaches starts to fill."""
        order = self.kernel.ranks(self.trial)
        at = len(order) - 1
        while at:
            need -= self.room[order[at]]
            if need < (-give * min(self.trial[order[at - 1]], 0) if give else 0):
                break
            at -= 1
        return float(-self.trial[order[at]])

    def _search(self, origin: float, need: float, give: float) -> "Iterator[None]":
        """Shifts the trial until it meets the need: Newton steps, and bisection where they would stray."""
        tolerance = _ROUNDING * max(self.need, self.max_kw)
        # Many a need is met at a shift of just 0. One of max_kw fills the marginal slot and all before it.
        least, most = -self.max_kw / 64, self.max_kw
        if give:
            most = max(most, need / give - origin)
        at, to = 0.0, self.max_kw / 2
        for step in range(_MOST_STEPS):
            if not step % 2:
                yield
            energy, slope = self.kernel.shift(self.trial, self.room, to - at)
            at, surplus = to, energy - need
            if give and origin + at >= 0:
                surplus += give * (origin + at)
                slope += give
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
