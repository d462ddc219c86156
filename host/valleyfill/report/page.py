"""Makes one self-contained HTML page of a template and its figures."""

import base64
import gzip
import json
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jinja2

from valleyfill.errors import ValleyfillError
from valleyfill.inputs.scenario import Scenario
from valleyfill.report import words
from valleyfill.report.figures.base import Figure

_TEMPLATES = Path(__file__).with_name("templates")


@dataclass(frozen=True)
class Heading:
    """What a page says first of its scenario."""

    name: str
    span: str

    @classmethod
    def of(cls, scenario: Scenario) -> "Heading":
        path, horizon = scenario.path.absolute(), scenario.horizon
        start, end = _moment(horizon.time(0)), _moment(horizon.time(horizon.slots))
        return cls(
            path.parent.name if path.stem == "scenario" else path.stem,
            f"{start} to {end}, {horizon.zone.key}",
        )


def render(template: str, figures: Iterable[Figure | None], **context: Any) -> str:
    """The template finds each figure under its name in `figures`. Those that are None are left out."""
    named = {figure.name: figure for figure in figures if figure}
    plots = json.dumps({name: figure.plot for name, figure in named.items()}, separators=(",", ":"))
    return (
        _environment()
        .get_template(template)
        .render(figures=named, packed_plots=_pack(plots.encode()), packed_plotly=_plotly(), **context)
    )


def _moment(time: datetime) -> str:
    return f"{time:%a} {time.day} {time:%b %Y, %H:%M}"


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_TEMPLATES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": words.number, "count": words.count}
    return environment


@cache
def _plotly() -> str:
    """plotly.js, from the Python package that carries it. Importing that would only cost time."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise ValleyfillError("report.html needs the plotly package. Install valleyfill again to get it")
    return _pack((Path(spec.origin).parent / "package_data" / "plotly.min.js").read_bytes())


def _pack(content: bytes) -> str:
    """What page.js unpacks. The best compression would save a seventh, in three times as long."""
    return base64.b64encode(gzip.compress(content, compresslevel=1, mtime=0)).decode()
