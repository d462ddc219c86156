import hmac
import random
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from vfwire import frame as wire
from vfwire import settings

KEY = wire.Key(bytes(range(32)))
messages = st.tuples(
    st.integers(0, 255),
    st.integers(0, 0xFFFF),
    st.integers(0, 2**32 - 1),
    st.binary(max_size=wire.MAX_PAYLOAD),
)


def frames_in(splitter, data):
    return [frame for frame in map(wire.decode, splitter.split(data)) if frame]


@given(st.binary(max_size=64), st.binary(max_size=300))
def test_the_digest_is_hmac_sha256(secret, message):
    assert wire.Key(secret).digest(message) == hmac.digest(secret, message, "sha256")


@given(messages)
def test_a_line_is_printable_and_fits_an_esp32(message):
    line = wire.encode(*message, KEY)
    assert len(line) <= 256
    assert line.endswith(b"\n") and all(32 < byte < 127 for byte in line[:-1])


@given(st.lists(st.tuples(st.binary(max_size=300), messages), max_size=4), st.integers(1, 400))
def test_frames_are_found_among_noise_however_they_are_cut(parts, chunk):
    stream = b"".join(noise + wire.encode(*message, KEY) for noise, message in parts)
    splitter = wire.Splitter(wire.MAX_LINE)
    found = [f for at in range(0, len(stream), chunk) for f in frames_in(splitter, stream[at : at + chunk])]
    assert [(f.kind, f.address, f.sequence, bytes(f.payload)) for f in found] == [m for _, m in parts]
    assert all(f.signed_by(KEY) and not f.signed_by(wire.Key(b"other")) for f in found)


def test_no_flipped_bit_passes():
    line = wire.encode(0x15, 7, 99, bytes(range(30)), KEY)
    for at in range(len(line)):
        for bit in range(8):
            damaged = line[:at] + bytes([line[at] ^ 1 << bit]) + line[at + 1 :]
            assert not frames_in(wire.Splitter(wire.MAX_LINE), damaged)


def test_a_line_without_end_costs_no_memory():
    splitter, noise = wire.Splitter(wire.MAX_LINE), random.Random(0).randbytes(200).replace(b"\n", b"")
    tracemalloc.start()
    for _ in range(5000):
        assert not frames_in(splitter, noise)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 50_000  # of the megabyte that went in
    assert frames_in(splitter, wire.encode(1, 1, 1, b"", KEY))


@pytest.mark.parametrize("change", [{"version": 2}, {"id": ""}, {"key": "00"}])
def test_settings_that_a_board_cannot_use_are_refused(change):
    good = {"version": 1, "id": "ev", "key": "00" * 32}
    assert settings.complete(good)["slots"] == 96
    with pytest.raises(ValueError, match="Flash the board again"):
        settings.complete(good | change)
