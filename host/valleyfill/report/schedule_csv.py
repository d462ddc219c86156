"""Writes schedule.csv and power.csv, so that a spreadsheet never runs a charger's id as a formula."""

import re
from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import groupby
from operator import itemgetter

import numpy as np

from valleyfill.chargers.planning import Schedules
from valleyfill.problem.horizon import Horizon
from valleyfill.problem.power_curve import PowerCurve

# Matches where a cell could begin with a formula. Some spreadsheets begin a cell at a semicolon or a tab,
# even inside quotes. An id such as '=1 gets an apostrophe too, or it would be written the same as =1.
_FORMULA = re.compile(r"""(?:^|(?<=[;\t\r\n]))(?=['"\s]*[-+=@\uff0d\uff0b\uff1d\uff20])""")
_NUMBER = re.compile(r"[-+][0-9]+(\.[0-9]+)?")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')
_BYTE_ORDER_MARK = "\ufeff"  # without it Excel does not take a file for UTF-8


def schedule_csv(schedules: Schedules, horizon: Horizon) -> Iterator[str]:
    """The file's text, a slot at a time. Rows that round to zero are left out."""
    cells = [_cell(name) for name in schedules.ids]
    yield _header(cells)
    for slot in range(horizon.slots):
        time, kw = horizon.time(slot).isoformat(), schedules.kw[:, slot].round(4)
        drawing = np.flatnonzero(kw)
        rows = zip(drawing.tolist(), kw[drawing].tolist(), strict=True)
        yield "".join([f"{time},{cells[car]},{value:.4f}\n" for car, value in rows])


def power_csv(ids: Sequence[str], curves: Sequence[PowerCurve], horizon: Horizon) -> Iterator[str]:
    """The file's text, a moment at a time. Within a moment, the powers that fall come first."""
    cells = [_cell(name) for name in ids]
    yield _header(cells)
    changes = sorted(
        (time_s, step_kw > 0, charger, kw)
        for charger, curve in enumerate(curves)
        for time_s, kw, step_kw in np.array([curve.time_s, curve.kw, np.diff(curve.kw, prepend=0)]).T.tolist()
        if step_kw
    )
    for time_s, rows in groupby(changes, key=itemgetter(0)):
        time = datetime.fromtimestamp(time_s, horizon.zone).isoformat(timespec="milliseconds")
        yield "".join([f"{time},{cells[charger]},{kw:.4f}\n" for *_, charger, kw in rows])


def _header(cells: Sequence[str]) -> str:
    return ("" if all(map(str.isascii, cells)) else _BYTE_ORDER_MARK) + "time,id,kw\n"


def _cell(name: str) -> str:
    text = name if _NUMBER.fullmatch(name) else _FORMULA.sub("'", name)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
