"""What all figures share: their type, the encoding of their data, and the look of their axes."""

import html
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from valleyfill.report.figures.colours import FAINT, GREY, INK, PALE

Spec = dict[str, Any]  # in the schema of plotly.js: a trace (one series of data), a layout, or a part of one

_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
_MAX_LABEL = 40  # characters; page.js shortens a label further where it does not fit


@dataclass(frozen=True)
class Figure:
    name: str  # its id in the page, and the name of the file that it is saved as
    title: str
    caption: str
    traces: list[Spec]
    layout: Spec  # overrides the layout that all figures share
    narrow: Spec = field(default_factory=dict)  # overrides that in turn, on a phone

    @property
    def plot(self) -> Spec:
        """What page.js draws."""
        return {"data": self.traces, "layouts": [_LAYOUT, self.layout], "narrow": [_NARROW, self.narrow]}


def json_values(array: ArrayLike, decimals: int) -> Any:
    """An array as nested lists. A number that is not finite becomes None, which is drawn as a gap."""
    rounded = np.asarray(array, dtype=np.float64).round(decimals)
    return np.where(np.isfinite(rounded), rounded.astype(object), np.array(None)).tolist()


def safe_label(text: str) -> str:
    """A name from the user's files, shortened, and escaped so that plotly.js does not read it as markup."""
    if len(text) > _MAX_LABEL:
        text = f"{text[: _MAX_LABEL // 2]}…{text[1 - _MAX_LABEL // 2 :]}"
    return html.escape(_NOT_IN_XML.sub(" ", text), quote=False).replace("%", "&#37;").replace("$", "&#36;")


def axis_title(text: str) -> Spec:
    return {"title": {"text": text}}


def colour_bar(title: str) -> Spec:
    """A horizontal colour bar above the plot, because a phone has no room beside it."""
    return {
        "title": {"text": title, "side": "top", "font": {"size": 13, "color": GREY}},
        "orientation": "h",
        "x": 1,
        "xanchor": "right",
        "xpad": 0,
        "ypad": 4,
        "y": 1.02,
        "yanchor": "bottom",
        "lenmode": "pixels",
        "len": 230,
        "thickness": 9,
        "outlinewidth": 0,
        "nticks": 5,
        "tickangle": 0,
    }


_AXIS = {
    "automargin": True,
    "fixedrange": True,
    "zeroline": False,
    "gridcolor": FAINT,
    "linecolor": PALE,
    "tickcolor": PALE,
    "title": {"standoff": 14, "font": {"size": 13, "color": GREY}},
}
_LAYOUT = {
    "height": 380,
    "font": {"family": "Helvetica, Arial, sans-serif", "size": 13, "color": INK},
    "margin": {"l": 64, "r": 22, "t": 8, "b": 8},
    "paper_bgcolor": "white",
    "plot_bgcolor": "white",
    "showlegend": True,
    "legend": {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom", "traceorder": "normal"},
    "dragmode": False,
    "hoverlabel": {"bgcolor": "white", "bordercolor": PALE, "font": {"color": INK}, "namelength": -1},
    "xaxis": _AXIS | {"showgrid": False, "showline": True, "ticks": "outside", "tickangle": 0},
    "yaxis": _AXIS | {"ticklabelstandoff": 4},
}
# Dragging does not zoom on a phone, where a finger must scroll the page.
_NARROW = {"font": {"size": 12}, "margin": {"l": 8}, "dragmode": False}
