from pathlib import Path

import pytest

from valleyfill.errors import InputError
from valleyfill.inputs.feeders.balanced import Branch, build_feeder


def build(lines, loads=None, sources="s"):
    branches = [Branch(*line.split("-"), 1, row) for row, line in enumerate(lines.split(), start=2)]
    return build_feeder(Path("feeder.csv"), branches, loads or {}, 11, sources=dict.fromkeys(sources, 1.0))


def test_nodes_keep_the_order_of_their_rows():
    feeder = build("b-c s-a a-b a-d")
    assert feeder.bus_names == ("c", "a", "b", "d", "s")
    assert feeder.parent.tolist() == [2, 4, 1, 1]


def test_lines_may_point_at_the_source():
    assert build("s-a b-a").bus_names == ("a", "b", "s")


@pytest.mark.parametrize(
    ("lines", "options", "said"),
    [
        (
            "s-a a-b b-c c-a",
            {},
            r"loop is closed by line a-b \(row 3\), line b-c \(row 4\), line c-a \(row 5\)\.",
        ),
        ("a-b b-c c-a", {"sources": "a"}, "loop"),
        ("s-a s-a", {}, r"row 3: a loop"),
        ("s-a a-a", {}, r"loop is closed by line a-a \(row 3\)"),
        ("s-a t-a", {"sources": "st"}, "loop"),
        ("s-a x-y", {}, r"row 3: an island .* line x-y"),
        ("s-a", {"loads": {"z": 5}}, '"z" has a load'),
        ("", {}, "no lines"),
    ],
)
def test_what_is_not_a_tree_is_refused(lines, options, said):
    with pytest.raises(InputError, match=said):
        build(lines, **options)


def test_a_bus_is_found_in_another_spelling_unless_that_is_ambiguous():
    feeder = build("s-Main s-17 s-x s-X2 s-x2")
    assert [feeder.find_bus(name) for name in (" main", "17.0", "X", "X2", "y")] == [
        "Main",
        "17",
        "x",
        "X2",
        None,
    ]
    assert build("s-Ab s-aB").find_bus("ab") is None
