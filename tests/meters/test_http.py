import threading
from itertools import chain, repeat

import pytest

from tests.meters.scripted import dripping, http_answer, scripted
from tests.meters.watching import limit, meter, no_reading, reading_of
from valleyfill.meters import worker
from valleyfill.meters.base import NO_LIMIT

OK = b"HTTP/1.1 200 OK\r\n"
CHUNKED = OK + b"Transfer-Encoding: chunked\r\n\r\n"
FAULTS = {
    "error": (lambda: http_answer("0", "500 Oops"), "HTTP status 500"),
    "no content": (lambda: http_answer("", "204 No Content"), "HTTP status 204"),
    "redirect": (lambda: http_answer("0", "302 Found", "Location: /other"), "a redirect"),
    "digest": (lambda: http_answer("", "401 No", 'WWW-Authenticate: Digest realm="x"'), "only Basic"),
    "half a number": (lambda: [OK + b"Content-Length: 4\r\n\r\n12"], "only a part"),
    "half a chunk": (lambda: [CHUNKED + b"4\r\n12"], "only a part"),
    "no last chunk": (lambda: [CHUNKED + b"2\r\n12\r\n"], "only a part"),
    "half the headers": (lambda: [OK + b"Content-Le"], "an empty message"),
    "hangs up": (list, "the connection was closed"),
    "another protocol": (lambda: [b"220 mail\r\n"], "does not answer in HTTP"),
    "huge": (lambda: http_answer("1" + " " * 300_000), "more than 256 KiB"),
    "endless": (lambda: chain([OK + b"\r\n1"], repeat(b" " * 65536, 10_000)), "more than 256 KiB"),
    "dripping body": (lambda: dripping(OK + b"\r\n1", b" "), "does not answer in time"),
    "dripping header": (lambda: dripping(OK + b"X: ", b"x"), "does not answer in time"),
    "silent": (lambda: dripping(b"", b""), "does not answer in time"),
}


def keys(port, target=""):
    return {"url": f"http://127.0.0.1:{port}{target}", "unit": "kW", "poll_s": 0.02}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_answer_is_no_reading_and_the_next_good_one_counts(fault, monkeypatch, caplog):
    monkeypatch.setattr(worker, "TIMEOUT_S", 0.25)
    answer, cause = FAULTS[fault]
    read = threading.Event()
    with (
        scripted(lambda _: answer()) as port,
        meter(keys(port, "/?key=hunter2"), on_reading=read.set) as source,
    ):
        reason = no_reading(source, cause).reason
        assert not read.is_set()
        answer = lambda: http_answer("7")  # noqa: E731
        reading_of(source, 7)
        assert read.wait(10)
    assert "hunter2" not in caplog.text + reason


@pytest.mark.parametrize(
    "chunks", [[b"HTTP/1.0 200 OK\r\n\r\n12"], [CHUNKED, b"1\r\n1\r\n1\r\n2\r\n0\r\n\r\n"]]
)
def test_a_body_needs_no_length(chunks):
    with scripted(lambda _: chunks) as port, meter(keys(port)) as source:
        assert reading_of(source, 12).amps == ()


@pytest.mark.parametrize(
    ("preset", "given", "asked"),
    [
        ("shelly-pro-3em", "", "/rpc/EM.GetStatus?id=0"),
        ("homewizard-p1", "/", "/api/v1/data"),
        ("homewizard-p1", "/p1/data?x=1", "/p1/data?x=1"),
    ],
)
def test_a_preset_knows_its_page_and_no_proxy_is_used(preset, given, asked, monkeypatch):
    requests, proxied = [], []
    with (
        scripted(lambda request: proxied.append(request) or []) as proxy,
        scripted(lambda request: requests.append(request) or http_answer("{}")) as port,
    ):
        for name in ("http_proxy", "HTTP_PROXY", "all_proxy"):
            monkeypatch.setenv(name, f"http://127.0.0.1:{proxy}")
        for name in ("no_proxy", "NO_PROXY"):
            monkeypatch.delenv(name, raising=False)
        with meter(keys(port, given), preset=preset) as source:
            no_reading(source, "nothing at the path")
    assert requests[0].startswith(f"GET {asked} HTTP/1.1\r\n".encode()) and not proxied
    assert requests[0].count(b"Host:") == 1 and f"Host: 127.0.0.1:{port}\r\n".encode() in requests[0]


def test_closing_wakes_a_request_that_waits(monkeypatch, caplog):
    monkeypatch.setattr(worker, "TIMEOUT_S", 100)
    monkeypatch.setattr(worker, "_JOIN_S", 10)
    asked = threading.Event()
    with scripted(lambda _: asked.set() or dripping(b"", b"")) as port:
        with meter(keys(port)):
            assert asked.wait(10)
        assert not [thread for thread in threading.enumerate() if thread.name.startswith("the meter")]
    assert not caplog.messages


def test_a_relay_contact_is_a_limit():
    body = '{"id": 0, "state": true}'
    with (
        scripted(lambda _: http_answer(body)) as port,
        limit(url=f"http://127.0.0.1:{port}", path="state", limit_kw=4.2, poll_s=0.02) as source,
    ):
        assert reading_of(source, 4.2)
        body = '{"id": 0, "state": false}'
        assert reading_of(source, NO_LIMIT)
