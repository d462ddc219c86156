"""What all figures share: their type, their colours, and the look of their axes."""

import html
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

Spec = dict[str, Any]  # a trace, a layout or a part of one

# Okabe and Ito's colours, which colour-blind readers can tell apart. Lines also differ in their dashes.
BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"
INK, GREY, PALE, FAINT = "#1d2630", "#66717e", "#c3cad2", "#ebeef1"
PALE_BLUE, STEEL = "#d3e6f3", "#a5afba"
STROKES = ((BLUE, "solid"), (GREEN, "dash"), (PURPLE, "dashdot"), (SKY, "longdash"), (ORANGE, "dot"))
# From light to dark, so that it reads the same without hue.
BLUES = ((0, "#f7fafc"), (0.25, "#a9d1e8"), (0.5, "#4a9dce"), (0.75, "#0f6aa8"), (1, "#0b2a52"))

_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
_LONGEST_NAME = 40


@dataclass(frozen=True)
class Figure:
    name: str  # in the page, and of the file that it is saved as
    title: str
    caption: str
    traces: list[Spec]
    layout: Spec  # laid over the common one
    narrow: Spec  # laid over that on a phone

    @property
    def plot(self) -> Spec:
        return {"data": self.traces, "layouts": [_LAYOUT, self.layout], "narrow": [_NARROW, self.narrow]}


def values(array: ArrayLike, decimals: int) -> Any:
    """An array as nested lists, with None, which leaves a gap, for what is not finite."""
    rounded = np.asarray(array, dtype=np.float64).round(decimals)
    return np.where(np.isfinite(rounded), rounded.astype(object), np.array(None)).tolist()


def label(text: str) -> str:
    """A user's text, such that plotly.js shows it, and does not read it as markup."""
    text = (
        text
        if len(text) <= _LONGEST_NAME
        else f"{text[: _LONGEST_NAME // 2]}…{text[1 - _LONGEST_NAME // 2 :]}"
    )
    return html.escape(_NOT_IN_XML.sub(" ", text), quote=False).replace("%", "&#37;").replace("$", "&#36;")


def titled(text: str) -> Spec:
    return {"title": {"text": text}}


def colour_bar(title: str) -> Spec:
    """Above the plot, where a phone has room for it too."""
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
_NARROW = {
    "font": {"size": 12},
    "margin": {"l": 8},
    "dragmode": False,  # a finger scrolls the page
}
