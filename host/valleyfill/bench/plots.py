"""The benchmarks' pictures, as PNG. Measured values are drawn solid, and computed ones hatched or dashed."""

import io
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, StrMethodFormatter

from valleyfill.bench.link import BUS_BOARDS, WireTime
from valleyfill.bench.memory import HeapMeasurement
from valleyfill.bench.trial import LinkMeasurement
from valleyfill.boardkit.profiles import all_profiles

_COLOURS = {"dense": "#999999", "spds": "#E69F00", "spmds": "#56B4E9", "exact": "#009E73"}

Bars = dict[tuple[str, int], float]  # each bar's height, by method and number of nodes


def plot_memory(heaps: Sequence[HeapMeasurement]) -> bytes:
    slots = sorted({heap.slots for heap in heaps})
    picture = Figure(figsize=(3.6 * len(slots) + 2, 4.4), layout="constrained")
    panels = picture.subplots(1, len(slots), sharey=True, squeeze=False)[0]
    boards: dict[int, list[str]] = {}
    for profile in all_profiles():
        boards.setdefault(profile.heap_bytes, []).append(profile.name)
    for panel, count in zip(panels, slots, strict=True):
        _bars(panel, {(h.method, h.nodes): h.working_peak_bytes / 1024 for h in heaps if h.slots == count})
        panel.set_title(f"{count} slots")
        for heap_bytes in boards:
            panel.axhline(heap_bytes / 1024, color="black", linestyle="--", linewidth=0.6, zorder=0)
    transform = panels[-1].get_yaxis_transform()
    for heap_bytes, names in boards.items():
        side = "top" if heap_bytes == min(boards) else "baseline"  # the two smallest lie close together
        panels[-1].text(1.02, heap_bytes / 1024, ", ".join(names), transform=transform, va=side, size=7)
    panels[0].set_ylabel("KiB")
    panels[0].set_ylim(bottom=10)
    picture.suptitle("Peak heap while planning, measured with 64-bit floats. Dashed: the boards' heaps")
    return _png(picture, panels[0])


def plot_link(plans: Sequence[LinkMeasurement], times: Sequence[WireTime]) -> bytes:
    picture = Figure(figsize=(12, 4.4), layout="constrained")
    sent, alone, bus = picture.subplots(1, 3)
    _bars(sent, {(p.method, p.nodes): p.bytes_per_round for p in plans})
    _bars(alone, {(t.method, t.nodes): t.own_link_s for t in times}, hatch="//")
    _bars(bus, {(t.method, t.nodes): t.bus_s for t in times}, hatch="//")
    sent.set_title("Bytes each round (measured)")
    alone.set_title("Seconds for a plan, own link (computed)")
    bus.set_title(f"Seconds for a plan, bus of {BUS_BOARDS} (computed)")
    if unfinished := [f"{p.method} on {p.nodes:,} nodes" for p in plans if not p.converged]:
        picture.suptitle(f"Stopped before converging: {', '.join(unfinished)}", size=9)
    return _png(picture, sent)


def _bars(panel: Axes, bars: Bars, hatch: str | None = None) -> None:
    methods = list(dict.fromkeys(method for method, _ in bars))
    sizes = sorted({nodes for _, nodes in bars})
    width = 0.85 / len(methods)
    for index, method in enumerate(methods):
        x = [position + (index - (len(methods) - 1) / 2) * width for position in range(len(sizes))]
        heights = [bars[method, nodes] for nodes in sizes]
        drawn = panel.bar(x, heights, width, color=_COLOURS[method], label=method, hatch=hatch, edgecolor="w")
        panel.bar_label(drawn, [f"{h:,.0f}" if h >= 10 else f"{h:.1f}" for h in heights], size=7)
    panel.set_yscale("log")
    panel.yaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
    panel.yaxis.set_minor_locator(NullLocator())
    panel.set_xticks(range(len(sizes)), [f"{nodes:,} nodes" for nodes in sizes])


def _png(picture: Figure, panel: Axes) -> bytes:
    picture.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    content = io.BytesIO()
    picture.savefig(content, format="png", dpi=130)
    return content.getvalue()
