"""The linked firmware has no subpackages, since each would cost a board a module on its heap."""

import pytest

from valleyfill.boardkit import linking
from valleyfill.boardkit.compiling import compile_firmware


def test_no_folder_on_a_board_serves_only_to_hold_other_modules():
    nested = [path for path in compile_firmware() if path.count("/") > 1]
    assert nested == ["vfcharger/control/__init__.mpy"]


def link(monkeypatch, *statements):
    monkeypatch.setattr(linking, "ROOTS", ("fw.main",))
    sources = dict.fromkeys(["fw", "fw.a", "fw.b", "fw.a.x", "fw.b.x"], "")
    main = "\n    ".join(["def run():", *statements])
    return linking.link(sources | {"fw.b.y": "def go(): pass", "fw.main": main})


def test_imports_within_functions_follow_their_modules(monkeypatch):
    linked = link(monkeypatch, "from fw.a import x", "from fw.b.y import go")
    assert linked.keys() == {"fw.main", "fw.x", "fw.y"}
    assert linked["fw.main"] == "def run():\n    from fw import x\n    from fw.y import go\n"


def test_two_modules_that_would_get_one_name_are_refused(monkeypatch):
    with pytest.raises(linking.LinkError, match="same name"):
        link(monkeypatch, "from fw.a import x", "from fw.b import x as other")
