"""Plan a bundled example, and draw the valley of its report as an SVG file, with no browser.

    python tools/valley_picture.py docs/valley.svg

The curves, colours and ticks are those of the report's own figure. Matplotlib only draws them.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas

import valleyfill
from valleyfill.files import EXAMPLES
from valleyfill.report.figures.base import Figure
from valleyfill.report.figures.colours import FAINT, GREY, INK, PALE
from valleyfill.report.figures.valley import valley_figure
from valleyfill.report.overview import overview_cards

STYLE: dict[Any, Any] = {
    "font.family": "sans-serif",
    "font.sans-serif": ["Helvetica", "Arial", "Liberation Sans", "DejaVu Sans"],
    "font.size": 9.5,
    "text.color": INK,
    "axes.edgecolor": PALE,
    "axes.labelcolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "figure.constrained_layout.h_pad": 0.12,
    "figure.constrained_layout.w_pad": 0.15,
    "grid.color": FAINT,
    "xtick.color": PALE,
    "ytick.color": PALE,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "svg.fonttype": "none",
    "svg.hashsalt": "valley",  # so that the same plan gives the same file
}


def draw(figure: Figure, axes: Axes) -> None:
    below = 0
    for trace in figure.traces:
        x, y, line = trace["x"], trace["y"], trace["line"]
        if "fill" in trace:
            axes.fill_between(x, below, y, step="post", color=trace["fillcolor"], linewidth=0)
            below = y
        style = "-" if line["dash"] == "solid" else ":"
        axes.step(x, y, style, where="post", color=line["color"], lw=0.8 * line["width"], label=trace["name"])
    time, load = figure.layout["xaxis"], figure.layout["yaxis"]
    axes.set_xticks(time["tickvals"], [text.replace("<br>", "\n") for text in time["ticktext"]])
    axes.set(xlim=time["range"], xlabel=time["title"]["text"], ylim=(0, None), ylabel=load["title"]["text"])
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.grid(axis="y")
    axes.legend(frameon=False, loc="upper right", reverse=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path, help="the SVG file to write")
    out = parser.parse_args().out
    # The night that `valleyfill demo` plans.
    scenario = replace(valleyfill.load_scenario(EXAMPLES / "paper13"), model="ac", min_voltage_pu=0.95)
    plan = valleyfill.plan(scenario)
    with matplotlib.rc_context(STYLE):
        canvas = Canvas(figsize=(9, 4), layout="constrained")
        axes = canvas.subplots()
        draw(valley_figure(plan), axes)
        headline = " ".join(card.headline for card in overview_cards(plan).values())
        # The reader's browser chooses the font. At this size the title also fits in a wide one.
        axes.set_title(headline, loc="left", fontsize="medium", fontweight="bold", pad=12)
        canvas.savefig(out, metadata={"Date": None, "Creator": "valleyfill", "Title": headline})


if __name__ == "__main__":
    main()
