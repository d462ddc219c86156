"""What one car needs, which is all that the planner is told of it."""

MAX_STARTS = 4  # in one stay: some cars give up or report a fault after more pauses


class Need:
    def __init__(
        self,
        arrival_ms: int,
        departure_ms: int,
        need_kwh: float,
        max_kw: float,
        min_kw: float,
        starts_left: int = MAX_STARTS,
        charging: bool = False,
    ) -> None:
        """Times are since the Unix epoch, and the energy is what is drawn from the grid.

        `charging` says that the car is drawing already, so that going on does not use up a start.
        """
        self.arrival_ms, self.departure_ms = arrival_ms, departure_ms
        self.need_kwh, self.max_kw, self.min_kw = need_kwh, max_kw, min_kw
        self.starts_left, self.charging = starts_left, charging
