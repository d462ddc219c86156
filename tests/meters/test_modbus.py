import math
import struct
import subprocess
import sys

import pytest

pytest.importorskip("pymodbus", reason='the "modbus" extra is not installed')

from tests.meters.scripted import dripping, scripted
from tests.meters.servers import ModbusMeter, float32_registers
from tests.meters.watching import limit, meter, no_reading, reading_of
from valleyfill.meters import worker
from valleyfill.meters.base import NO_LIMIT


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with ModbusMeter(tmp_path_factory.mktemp("modbus")) as server:
        yield server


def free(url, **keys):
    return meter({"url": url, "unit": "kW", "address": 0, "type": "int16", "poll_s": 0.02} | keys)


@pytest.mark.parametrize(
    ("kind", "registers", "kw"),
    [
        ("int16", [0xFFFF], -1),
        ("uint16", [0x8000], 32768),
        ("int32", [0xFFFF, 0xFFFE], -2),
        ("uint32", [1, 2], 65538),
        ("int64", [0, 0, 1, 2], 65538),
        ("float32", [0x4366, 0x3334], 230.2),
        ("float64", [0x4029, 0, 0, 0], 12.5),
    ],
)
def test_each_type_is_read_in_either_word_order(server, kind, registers, kw):
    for order, words in (("big", registers), ("little", registers[::-1])):
        server.set_registers([9] * 5 + words)
        with free(server.url, address=5, type=kind, word_order=order) as source:
            assert reading_of(source, kw)


@pytest.mark.parametrize(
    ("kind", "registers"),
    [
        ("int16", [0x8000]),
        ("int16", [0x7FFF]),
        ("uint16", [0xFFFF]),
        ("int32", [0x8000, 0]),
        ("int32", [0x7FFF, 0xFFFF]),
        ("uint32", [0xFFFF, 0xFFFF]),
        ("int64", [0x8000, 0, 0, 0]),
    ],
)
def test_the_mark_for_an_unknown_value_is_no_reading_however_small_the_scale(server, kind, registers):
    server.set_registers(registers)
    with free(server.url, type=kind, scale=1e-15) as source:
        assert no_reading(source, "marks the value at address 0 as not available")


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ([0] * 9, "no voltage on any phase"),
        ([math.nan] * 3 + [0] * 6, "no voltage on any phase"),
        ([230] * 3 + [1] * 5 + [math.nan], "cannot be true"),
        ([230] * 3 + [math.inf] + [1] * 5, "cannot be true"),
    ],
)
def test_an_sdm630_that_is_not_measuring_gives_no_reading(server, values, cause):
    server.set_registers(float32_registers(*values))
    with meter(server.keys) as source:
        no_reading(source, cause)
        server.set_registers(float32_registers(230, *[0] * 8))
        assert reading_of(source, 0, 0, 0).amps == (0, 0, 0)


def test_scattered_registers_are_read_and_a_wrong_address_or_device_is_named(server):
    server.set_registers(list(range(100)))
    with free(server.url, address=[90, 3, 4], amps_address=[50, 20, 10], amps_scale=0.1) as source:
        assert reading_of(source, 90, 3, 4).amps == (5, 2, 1)
    with free(server.url, address=[1, 2, 500]) as source:
        no_reading(source, "Modbus exception 2 (illegal data address)")
    with free(server.url, device_id=7) as source:
        no_reading(source, "Modbus exception")


@pytest.mark.parametrize("function", [1, 2, 3])
def test_a_contact_is_a_limit(server, function):
    keys = {"function": function} | ({"type": "uint16"} if function == 3 else {})
    server.set_registers([1])
    with limit(url=server.url, address=0, limit_kw=11, poll_s=0.02, **keys) as source:
        assert reading_of(source, 11)
        server.set_registers([0])
        assert reading_of(source, NO_LIMIT)


def frame(request, pdu):
    return request[:4] + struct.pack(">HB", len(pdu) + 1, 1) + pdu


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda request: [frame(request, b"\x03\x04\0\0\0\0")[:-1]], "closed the connection"),
        (lambda request: [frame(request, b"\x03\x02\0\0")], "does not fit the request"),
        (lambda request: [frame(request, b"\x04\x04\0\0\0\0")], "does not fit the request"),
        (lambda request: [frame(request, b"\x03\x04\0\0")], "no valid Modbus answer"),
        (lambda request: [frame(request, b"\x83\x0b")], "the device behind the gateway does not answer"),
        (lambda request: [frame(b"\x77\x77\0\0", b"\x03\x04\0\0\0\0")], "closed the connection"),
        (lambda request: dripping(request[:4] + b"\0\xf0\x01", b"\0"), "does not answer in time"),
    ],
)
def test_a_bad_frame_is_no_reading(answer, cause, monkeypatch):
    monkeypatch.setattr(worker, "TIMEOUT_S", 0.25)
    with scripted(answer) as port, free(f"modbus://127.0.0.1:{port}", type="int32") as source:
        assert no_reading(source, cause)


def test_an_sdm630_is_one_request_and_a_gateway_may_hang_up_after_each(caplog):
    requests, registers = [], struct.pack(">9f", 230, 230, 230, 1, 2, 3, 100, 200, 300)

    def answer(request):
        requests.append(request[6:])
        return [frame(request, b"\x04\x24" + registers)]

    keys = {"preset": "sdm630", "poll_s": 0.3}
    with scripted(answer) as port, meter(keys, url=f"modbus://127.0.0.1:{port}") as source:
        assert reading_of(source, 0.1, 0.2, 0.3).amps == (1, 2, 3)
        registers = registers[:-4] + struct.pack(">f", 400)
        reading_of(source, 0.1, 0.2, 0.4)
    assert set(requests) == {bytes([1, 4, 0, 0, 0, 18])} and not caplog.messages


def test_pymodbus_prints_nothing_of_its_own():
    script = (
        "import logging, valleyfill.meters.modbus; from pymodbus.logging import Log; Log.error('no response')"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stderr == b""
