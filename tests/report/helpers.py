"""A small scenario to report on, and a reader for report.html."""

import base64
import csv
import gzip
import html
import json
import re
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import valleyfill

MARKUP = "<img src=x onerror=alert(1)>"
_FEEDER = [
    ("from", "to", "r_ohm", "x_ohm", "load_kw", "load_kvar", "limit_kw"),
    ("source", "a", 0.02, 0.01, 10, 2, ""),
    ("a", "b", 0.05, 0.02, 10, 2, ""),
    ("b", "end", 0.2, 0.05, 10, 2, ""),
]
_FACTORS = (1, 0.9, 0.7, 0.5, 0.4, 0.4, 0.4, 0.5, 0.6, 0.8, 0.8, 0.8)


def write_scenario(
    folder,
    *,
    ids=("one", "two", "three", "four"),
    kwh=20,
    start="2026-01-15T21:00",
    limit_pu=0.95,
    model="ac",
    zone="Europe/Oslo",
    rated_bus=MARKUP,
):
    """Ten hours on a feeder of four lines. Cars alternate between its far end and a rated branch."""
    folder.mkdir(parents=True, exist_ok=True)
    first = datetime.fromisoformat(start).replace(tzinfo=ZoneInfo(zone)).astimezone(UTC)
    hours = [(first + timedelta(hours=hour)).isoformat() for hour in range(len(_FACTORS))]
    cars = [(name, ("end", rated_bus)[i % 2], hours[0], hours[-1], kwh, 7.4) for i, name in enumerate(ids)]
    tables = {
        "feeder": [*_FEEDER, ("a", rated_bus, 0.05, 0.02, 5, 1, 12)],
        "baseline": [("time", "factor"), *zip(hours, _FACTORS, strict=True)],
        "fleet": [("id", "bus", "arrival", "departure", "energy_kwh", "max_kw"), *cars],
    }
    for name, rows in tables.items():
        with (folder / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(rows)
    (folder / "scenario.toml").write_text(
        f'[horizon]\nstart = {start}:00\ntimezone = "{zone}"\nslots = 20\nslot_minutes = 30\n'
        f'[feeder]\nfile = "feeder.csv"\nkv = 0.4\nmin_voltage_pu = {limit_pu}\nmodel = "{model}"\n'
        '[baseline]\nfile = "baseline.csv"\n[fleet]\nfile = "fleet.csv"\n'
    )
    return valleyfill.load_scenario(folder)


class ReportPage:
    """report.html, read without a browser."""

    def __init__(self, folder):
        self.path = folder / "report.html"
        source = self.path.read_text(encoding="utf-8")
        self.body = source[source.index("<main>") : source.index("</main>")]
        packed = re.search(r'id="plots">([^<]*)', source)[1]
        self.plots = json.loads(gzip.decompress(base64.b64decode(packed)))

    @property
    def text(self):
        return _text(self.body)

    @property
    def headline(self):
        return _text(re.search("<h1>(.*?)</h1>", self.body, re.S)[1])

    def table(self, name):
        body = re.search(f'id="{name}".*?<tbody>(.*?)</tbody>', self.body, re.S)[1]
        return [list(map(_text, re.findall("<td.*?</td>", row))) for row in body.split("<tr>")[1:]]

    def trace(self, figure, name):
        return next(trace for trace in self.plots[figure]["data"] if trace.get("name") == name)


def save_report(plan, folder):
    valleyfill.save(plan, folder)
    return ReportPage(folder)


def _text(markup):
    return " ".join(html.unescape(re.sub("<[^>]*>", "", markup)).split())
