"""Renders a template and its figures as one HTML page that needs no other file."""

import base64
import gzip
import json
from collections.abc import Iterable
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jinja2

from valleyfill.errors import ValleyfillError
from valleyfill.report.figures.base import Figure
from valleyfill.report.formatting import format_clock_time, format_number, scenario_name
from valleyfill.wording import counted

_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters.update(number=format_number, time=format_clock_time, counted=counted, name=scenario_name)


def render(template: str, figures: Iterable[Figure | None], **context: Any) -> str:
    """The template gets `figures` as a dictionary by name, without those that are None."""
    named = {figure.name: figure for figure in figures if figure}
    plots = json.dumps({name: figure.plot for name, figure in named.items()}, separators=(",", ":"))
    packed = {"packed_plots": _pack(plots.encode()), "packed_plotly": _packed_plotly()}
    return _TEMPLATES.get_template(template).render(figures=named, **packed, **context)


@cache
def _packed_plotly() -> str:
    """plotly.js is a file in the Python package plotly. That package is not imported, which saves time."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise ValleyfillError("report.html needs the plotly package. Install valleyfill again to get it")
    return _pack((Path(spec.origin).parent / "package_data" / "plotly.min.js").read_bytes())


def _pack(content: bytes) -> str:
    """The inverse of `unpack` in page.js. The best compression is a seventh smaller, but 3 times slower."""
    return base64.b64encode(gzip.compress(content, compresslevel=1, mtime=0)).decode()
