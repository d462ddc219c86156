"""Takes the boards from earlier windows to the present one, however long each has been silent."""

from collections import defaultdict

import numpy as np

from valleyfill.chargers.requests import Capabilities
from valleyfill.live.journal import Journal
from valleyfill.live.site import Site, Statuses
from valleyfill.live.window_record import WindowRecord
from valleyfill.problem.horizon import Horizon


class Handover:
    """A board takes a window when it is polled with it, and then has a final record of the one before."""

    def __init__(self, journal: Journal, site: Site, record: WindowRecord) -> None:
        self._journal, self._site, self._record = journal, site, record
        by_start: dict[int, list[str]] = defaultdict(list)
        for start_s, name in journal.open_meters(record.window.start_s):
            by_start[start_s].append(name)
        stored = (
            (journal.last_window(record.window, start_s + 1), names) for start_s, names in by_start.items()
        )
        self._behind = {found.window: names for found, names in stored if found}
        self._withdrawn: set[tuple[Horizon, str]] = set()
        self._has_row, self._answered = np.isfinite([record.read_s, record.read_s])

    def before_poll(self, now_s: float) -> None:
        """Firmware 0.1.0 has its fallback in every slot of a new window, even where it was held below that.

        So such a board is polled only once its fallback is zero. It gets that back with its next grant.
        """
        site = self._site
        site.unpolled = set()
        for window, names in self._behind.items():
            unsafe = [
                name
                for name in names
                if not site.capabilities.get(name, Capabilities()).rolls
                and (window, name) not in self._withdrawn
            ]
            if unsafe and now_s < window.end_s:
                done = site.withdraw_fallbacks(window, unsafe)
                self._withdrawn |= {(window, name) for name in done}
                site.unpolled |= set(unsafe) - done

    def after_poll(self, status: Statuses, now_s: float) -> list[Horizon]:
        """Stores the final records of the boards that have answered. Returns the windows that gained some.

        If a board's first answer in a window says that it has estimated, that is of the window before.
        """
        site, changed = self._site, []
        self._record.add_names("estimated", site.names(np.flatnonzero(status.estimated & self._answered)))
        estimated_before = set(site.names(np.flatnonzero(status.estimated & ~self._answered)))
        self._answered |= status.heard
        # The journal knows which window a board holds only by its having a meter record of it.
        if len(new := np.flatnonzero(status.heard & ~self._has_row & ~np.isfinite(self._record.read_s))):
            self._record.store_meters(site.read_meters(self._record.window, site.names(new)), now_s)
            self._has_row[new] = True
        heard = set(site.names(np.flatnonzero(status.heard))) if self._behind else set()
        for window, names in list(self._behind.items()):
            if not (back := [name for name in names if name in heard]):
                continue
            replies = site.read_last_meters(window, back)
            meters = {name: meter for name, meter in replies.items() if meter}
            record = WindowRecord(self._journal, site.ids, window)
            record.add_names("estimated", estimated_before.intersection(back))
            record.store_meters(meters, now_s, final=list(replies))
            changed += [window] * bool(meters)
            self._behind[window] = [name for name in names if name not in replies]
            if not self._behind[window]:
                del self._behind[window]
        return changed
