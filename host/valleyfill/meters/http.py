"""Polls a URL. It connects straight to that host: no proxy is used, and no redirect is followed."""

import socket
from base64 import b64encode
from contextlib import closing
from http.client import HTTPConnection, HTTPException, HTTPResponse, IncompleteRead

from valleyfill.meters.latest import LatestReading, SourceError
from valleyfill.meters.login import Login
from valleyfill.meters.polling import Poller
from valleyfill.meters.values import MAX_MESSAGE_BYTES, Numbers, Settings, from_message

_HALF_ANSWER = "sent only a part of its answer"


class HttpPoller(Poller):
    _keeps_connection = False  # a small device has few sockets, which its other clients need too

    def __init__(self, settings: Settings, login: Login, readings: LatestReading) -> None:
        super().__init__(settings, readings)
        self._tls = login.tls
        self._headers = {
            "Host": settings.server.partition("://")[2],
            "Connection": "close",
            "Cache-Control": "no-cache",
            "User-Agent": "valleyfill",
        }
        if login.username:
            pair = f"{login.username}:{login.password or ''}"
            self._headers["Authorization"] = f"Basic {b64encode(pair.encode()).decode()}"

    def _request(self, connection: socket.socket) -> tuple[Numbers, Numbers]:
        settings = self._settings
        if self._tls:
            connection = self._tls.wrap_socket(connection, server_hostname=settings.host)
        with closing(HTTPConnection(settings.host, settings.port)) as client:
            client.sock = connection
            try:
                client.request("GET", settings.http_target, headers=self._headers)
                with client.getresponse() as response:
                    return from_message(settings, _body_of(response))
            except IncompleteRead:
                raise SourceError(_HALF_ANSWER) from None
            except ConnectionError:  # which may be an HTTPException too
                raise
            except HTTPException:
                raise SourceError("does not answer in HTTP. Check the url's scheme and port") from None


def _body_of(response: HTTPResponse) -> bytes:
    if response.status != 200:
        raise SourceError(f"answers with the HTTP status {response.status}{_hint(response)}")
    body = response.read(MAX_MESSAGE_BYTES + 1)
    if response.length and len(body) <= MAX_MESSAGE_BYTES:  # `length` is what is still to come
        raise SourceError(_HALF_ANSWER)
    return body


def _hint(response: HTTPResponse) -> str:
    if 300 <= response.status < 400:
        return ", a redirect, which is not followed. Give the final url"
    if response.getheader("WWW-Authenticate", "").lower().startswith("digest"):
        return ". It asks for Digest authentication, and only Basic is supported"
    return ". Check the credentials" if response.status in (401, 403) else ""
