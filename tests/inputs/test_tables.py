"""However a table is saved, it gives the clean file's values or an error that names the cause."""

import re
import unicodedata
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.inputs.scenario_folder import (
    CLEAN_FILES,
    FEEDER,
    FLEET,
    FLEET_HEADER,
    ScenarioFolder,
    curve,
    epoch_s,
    load_kw,
    values_of,
    warnings_of,
    workbook,
)
from valleyfill.errors import InputError

STAMP = re.compile(r"\d{4}-\d\d-\d\d \d\d:\d\d")
OSLO = ZoneInfo("Europe/Oslo")


def each_row(change):
    return lambda text: "".join(",".join(change(line.split(","))) + "\n" for line in text.splitlines())


def header(change):
    return lambda text: change(text.partition("\n")[0]) + "\n" + text.partition("\n")[2]


def dates(spell):
    return lambda text: STAMP.sub(lambda match: spell(datetime.fromisoformat(match[0])), text)


def european(text):
    return re.sub(r"(?<=\d)\.(?=\d)", ",", text.replace(",", ";"))


def typed_rows(text):
    def typed(cell):
        return (
            datetime.fromisoformat(cell) if STAMP.match(cell) else float(cell) if cell[0].isdigit() else cell
        )

    return [list(map(typed, line.split(","))) for line in text.splitlines()]


FILE_FORMATS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "cp1252": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "semicolons": lambda text: text.replace(",", ";"),
    "bars": lambda text: text.replace(",", "|"),
    "decimal commas": european,
    "thousands points": lambda text: european(text).replace("1060,5", "1.060,5"),
    "thousands spaces": lambda text: european(text).replace("1060,5", "1\u00a0060,5"),
    "thousands commas": lambda text: text.replace("1060.5", '"1,060.5"'),
    "quoted decimal commas": each_row(lambda row: [f'"{cell.replace(".", ",")}"' for cell in row]),
    "excel's separator line": lambda text: "sep=;\n" + european(text),
    "padding": each_row(lambda row: [f" {cell} " for cell in row]),
    "reversed columns": each_row(reversed),
    "remarks": each_row(lambda row: [*row, "seen; fine"]),
    "trailing separator": each_row(lambda row: [*row, ""]),
    "capitals": header(str.upper),
    "words": header(lambda names: names.replace("_", " ").title()),
    "units in brackets": header(lambda names: re.sub(r"_(\w+)", r" [\1]", names).replace("ohm", "\u03a9")),
    "title": lambda text: "ScenarioFolder study, January 2026\nExported,2026-01-10\n\n" + text,
    "comments": lambda text: "# made, by, a script\n" + text + "# the end\n",
    "empty rows": lambda text: text.replace("\n", "\n\n,,\n"),
    "total": lambda text: text + "Total,12\n",
    "header again": lambda text: text + text.partition("\n")[0],
    "units row": header(
        lambda names: names + "\n" + ",".join(n.partition("_")[2] or "-" for n in names.split(","))
    ),
    "xlsx": lambda text: workbook(Notes=[["Read me"]], Data=[["A title"], [], *typed_rows(text)]),
    "xlsx of text": lambda text: workbook(Data=[line.split(";") for line in european(text).splitlines()]),
}
DATE_FORMATS = {
    "T and seconds": lambda moment: f"{moment:%Y-%m-%dT%H:%M:%S}.0000000",
    "offset": lambda moment: f"{moment:%Y-%m-%d %H:%M}+0100",
    "another offset": lambda moment: (
        moment.replace(tzinfo=OSLO).astimezone(ZoneInfo("America/Denver")).isoformat()
    ),
    "zone's name": lambda moment: f"{moment:%d.%m.%Y %H:%M} CET",
    "day first": lambda moment: f"{moment:%d/%m/%Y %H:%M}",
    "month first": lambda moment: f"{moment.month}/{moment:%d/%y %I:%M:%S %p}",
    "points throughout": lambda moment: f"{moment:%d.%m.%Y %H.%M}",
    "year first": lambda moment: f"{moment:%Y/%m/%d %H:%M}",
    "month's name": lambda moment: f"{moment:%d-%b-%y %H:%M}",
    "in words": lambda moment: f'"{moment:%A, %B %dth, %Y at %I:%M %p}"',
    "in German": lambda moment: f"{moment:%d}. Januar {moment:%Y %H:%M} Uhr",
    "JavaScript's": lambda moment: f"{moment:%a %b %d %Y %H:%M:%S} GMT+0100 (Central European Standard Time)",
    "C's": lambda moment: f"{moment:%a %b %d %H:%M:%S} CET {moment:%Y}",
    "SAS's": lambda moment: f"{moment:%d%b%Y:%H:%M:%S}".upper(),
    "hyphen before the time": lambda moment: f"{moment:%d/%m/%Y-%H:%M}",
    "time first": lambda moment: f"{moment:%H:%M %d/%m/%Y}",
    "as in a file's name": lambda moment: f"{moment:%Y-%m-%d_%H-%M-%S}",
    "in Japanese": lambda moment: f"{moment.year}年{moment.month}月{moment.day}日 {moment:%H:%M}",
    "compact in two parts": lambda moment: f"{moment:%Y%m%d %H%M}",
    "compact": lambda moment: f"{moment:%Y%m%d%H%M}",
    "epoch": lambda moment: f"{moment.replace(tzinfo=OSLO).timestamp():.0f}",
    "epoch in ms": lambda moment: f"{moment.replace(tzinfo=OSLO).timestamp():.0f}000",
    "serial": lambda moment: f"{(moment - datetime.fromisoformat('1899-12-30')).total_seconds() / 86400:.6f}",
}


@pytest.mark.parametrize("way", FILE_FORMATS)
def test_every_way_of_saving_gives_the_same_values(folder, way):
    assert values_of(
        folder.load(**{name: FILE_FORMATS[way](text) for name, text in CLEAN_FILES.items()})
    ) == values_of(folder.load())


@pytest.mark.parametrize("way", DATE_FORMATS)
def test_every_date_format_gives_the_same_values(folder, way):
    changed = {name: dates(DATE_FORMATS[way])(text) for name, text in CLEAN_FILES.items()}
    assert values_of(folder.load(**changed)) == values_of(folder.load())


def test_commas_in_dates_and_titles_are_not_taken_for_separators(folder):
    text = dates(lambda moment: f"{moment:%b %d, %Y %H:%M}")(CLEAN_FILES["baseline"].replace(",", "\t"))
    text = "Load, revised\n" + "".join("\t".join(line.split("\t")[::-1]) + "\n" for line in text.splitlines())
    assert values_of(folder.load(baseline=text)) == values_of(folder.load())


def test_the_clean_files_are_read_exactly(folder):
    scenario = folder.load()
    assert scenario.feeder.bus_names == ("a", "b", "c", "sub")
    assert scenario.feeder.ohm.tolist() == [0.5 + 0.25j, 0.75 + 0.125j, 1.5 + 0.5j]
    assert scenario.feeder.load_kva.tolist() == [10 + 2.5j, 1060.5 + 12j, 29.5, 0]
    assert scenario.baseline.factor.tolist() == [1, 0.75, 0.5, 0.25]
    assert (scenario.fleet.ids, scenario.fleet.buses) == (("Bjørn", "van"), ("b", "c"))
    assert scenario.fleet.arrival_s[0] == epoch_s("2026-01-15 21:30Z")
    assert scenario.fleet.energy_kwh.tolist() == [12.5, 20]
    assert scenario.warnings == ()


def test_a_guessed_encoding_is_a_warning_unless_the_encoding_is_set(folder):
    fleet = FLEET.replace("Bjørn", "Łódź").encode("cp1250")
    assert "set [fleet] encoding" in warnings_of(folder.load(fleet=fleet))
    settled = folder.load(fleet=fleet, fleet_keys='encoding = "cp1250"')
    assert (settled.fleet.ids[0], settled.warnings) == ("Łódź", ())


def test_accents_match_however_they_are_composed(folder):
    fleet = unicodedata.normalize("NFD", FLEET.replace(",c,", ",Gård,"))
    assert folder.load(feeder=FEEDER.replace(",c,", ",Gård,"), fleet=fleet).fleet.buses[1] == "Gård"


def test_day_or_month_first_is_never_guessed(folder):
    fleet = FLEET_HEADER + "x,b,01/02/2026 22:00,02/02/2026 06:00,5,7\n"
    assert re.match(
        r'fleet.csv, row 2: "01/02/2026" is ambiguous.*\[fleet\] date_order', folder.error(fleet=fleet)
    )
    assert folder.load(fleet=fleet, fleet_keys='date_order = "dmy"').fleet.ids == ()
    month_first = folder.load(fleet=fleet, fleet_keys='date_order = "mdy"')
    assert month_first.fleet.arrival_s[0] == epoch_s("2026-01-02 21:00Z")


def test_dates_in_both_orders_are_refused(folder):
    fleet = FLEET_HEADER + "x,b,15/01/2026 22:00,01/16/2026 06:00,5,7\n"
    assert "some dates have the day first" in folder.error(fleet=fleet)


@pytest.mark.parametrize(
    ("delimiter", "values", "mark", "first_kw"),
    [
        ("\t", ["1,234", "1,100", "1,050", "1,020"], ".", 1234),
        (";", ["1.234", "987", "950", "1.020"], ",", 1234),
    ],
)
def test_a_mark_that_may_be_for_thousands_is_never_guessed(folder, delimiter, values, mark, first_kw):
    text = curve("time,kw", "2026-01-15 22:00", 60, ["{}"] * 4).replace(",", delimiter).format(*values)
    assert re.match(r"baseline.csv, row 2: .*\[baseline\] decimal", folder.error(baseline=text))
    settled = folder.load(baseline=text, baseline_keys=f'decimal = "{mark}"')
    assert load_kw(settled)[0] == pytest.approx(first_kw)


@settings(max_examples=150)
@given(
    values=st.lists(st.integers(1, 10**7), min_size=4, max_size=4),
    decimals=st.integers(0, 4),
    marks=st.sampled_from([".", ",", ".,", ",.", ". ", ", ", ".'", ",\u202f"]),
    delimiter=st.sampled_from(",;\t"),
)
def test_numbers_are_never_misread_silently(tmp_path_factory, values, decimals, marks, delimiter):
    kw = [value / 10**decimals for value in values]
    cells = [f'"{x:,.{decimals}f}"'.translate({46: marks[0], 44: marks[1:]}) for x in kw]
    text = curve("time,kw", "2026-01-15 22:00", 60, ["{}"] * 4).replace(",", delimiter).format(*cells)
    folder = ScenarioFolder(tmp_path_factory.getbasetemp())
    assert load_kw(folder.load(baseline=text, baseline_keys=f'decimal = "{marks[0]}"')) == pytest.approx(kw)
    try:
        scenario = folder.load(baseline=text)
    except InputError as error:
        assert "[baseline] decimal" in error.cause
    else:
        # Where every cell is like 1.234, the decimal mark that is usual with the delimiter is assumed.
        assumed = not decimals and marks[1:] == ("," if delimiter == ";" else ".")
        assert (
            load_kw(scenario) == pytest.approx(kw) or "[baseline] decimal" in warnings_of(scenario) or assumed
        )


def test_a_space_between_thousands_leaves_the_comma_a_decimal_mark(folder):
    text = curve("time;kw", "2026-01-15 22:00", 60, ["{}"] * 4).replace(",", ";")
    assert load_kw(folder.load(baseline=text.format(*["1 837,659"] * 4))) == pytest.approx([1837.659] * 4)


def test_decimal_commas_in_text_cells_do_not_affect_stored_numbers(folder):
    rows = typed_rows(FEEDER)
    rows[1][2], rows[2][2] = 1.234, "0,75"
    assert folder.load(feeder=workbook(Lines=rows)).feeder.ohm.real.tolist() == [1.234, 0.75, 1.5]


def test_a_formula_without_a_result_is_not_an_empty_cell(folder):
    rows = typed_rows(FEEDER)
    rows[2][4] = "=2*500"
    assert re.match("feeder.csv, row 3: .*never calculated", folder.error(feeder=workbook(Lines=rows)))


def test_a_sheet_can_be_named(folder):
    book = workbook(Old=typed_rows(FLEET.replace("12.5", "1")), New=typed_rows(FLEET))
    assert "to read another, set [fleet] sheet" in warnings_of(folder.load(fleet=book))
    assert folder.load(fleet=book, fleet_keys='sheet = "New"').fleet.energy_kwh[0] == 12.5
    assert 'did you mean "New"' in folder.error(fleet=book, fleet_keys='sheet = "Newt"')


@pytest.mark.parametrize(
    ("fleet", "message"),
    [
        (FLEET.replace("12.5", "12,5"), "row 2: it has 7 cells for 6 columns"),
        (FLEET.replace("Bjørn", '"Bjørn'), "row 2: a quotation mark is not closed"),
        ("Title\n\n" + FLEET.replace("20,11", "2_0,11"), 'row 5: "energy_kwh" is "2_0", not a usable number'),
        (FLEET.replace("12.5", "12.5 kW"), 'row 2: "energy_kwh" is "12.5 kW", not a usable number'),
        (FLEET.replace("12.5", "1e300"), "row 2: .* not a usable number"),
        (FLEET.replace("max_kw", "energy_kwh"), r"2 columns are called .*\{ energy_kwh = 5 \}"),
        (FLEET.partition("\n")[2], r"no header.*\[fleet\] columns = \["),
        ("", "the file is empty"),
        (bytes(range(256)) + bytes(99), "not a text file"),
        (b"\xd0\xcf\x11\xe0 and so on", "save it as .xlsx"),
        (workbook(Cars=typed_rows(FLEET))[:-99], "not a readable xlsx"),
        ('{"_items": [{"a": 1},', "cut short"),
    ],
)
def test_a_damaged_table_is_refused_with_its_cause(folder, fleet, message):
    assert re.match(f"fleet.csv.*{message}", folder.error(fleet=fleet))


def test_an_unquoted_decimal_comma_is_caught_when_the_last_column_is_empty(folder):
    feeder = (
        FEEDER.replace("\n", ",\n").replace("load_kvar,", "load_kvar,limit_kw").replace("29.5,0", "29,5,3")
    )
    assert "row 4: it has 8 cells for 7 columns" in folder.error(feeder=feeder)


def test_units_in_cells_are_converted(folder):
    assert values_of(folder.load(fleet=FLEET.replace("12.5,7.4", "12500 Wh,7.4kW"))) == values_of(
        folder.load()
    )


def test_a_misspelt_optional_column_is_a_warning(folder):
    fleet = FLEET.replace("\n", ",0.9\n").replace("max_kw,0.9", "max_kw,efficency")
    assert '"efficency" is not used (did you mean "efficiency"?)' in warnings_of(folder.load(fleet=fleet))


JUNK = [
    *',;\t"\n.-:/ #<[{',
    "",
    "nan",
    "0",
    "-1",
    "1e9",
    "24:00",
    "99",
    "kwh",
    "time",
    "\0",
    "é",
    "Z",
    "+01",
    "PM",
]


@settings(max_examples=400)
@given(
    table=st.sampled_from(list(CLEAN_FILES)),
    edits=st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 12), st.sampled_from(JUNK)), min_size=1, max_size=4
    ),
)
def test_no_damage_crashes_the_readers(tmp_path_factory, table, edits):
    text = CLEAN_FILES[table]
    for place, length, junk in edits:
        at = int(place * len(text))
        text = text[:at] + junk + text[at + length :]
    try:
        scenario = ScenarioFolder(tmp_path_factory.getbasetemp()).load(**{table: text})
    except InputError as error:
        assert error.file is not None
    else:
        assert "nan" not in repr(values_of(scenario)[-1])
        assert (scenario.fleet.departure_s > scenario.fleet.arrival_s).all()
