"""Where the broker is, and how to log in. All of it is checked before a connection is tried."""

import ipaddress
import logging
import math
import os
import re
import ssl
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import SplitResult, urlsplit

from valleyfill.errors import InputError, did_you_mean

log = logging.getLogger(__name__)

NAME = r"[A-Za-z0-9_.@-]{1,64}"  # of a gateway: one level of a topic

_PORTS = {"mqtt": 1883, "mqtts": 8883}
_CREDENTIALS_VERSION = 1
_CREDENTIALS = ("username", "password", "ca_file")
_FORM = "mqtt://host:port or mqtts://host:port, optionally followed by /topic and ?wait=SECONDS"


@dataclass(frozen=True)
class Topics:
    """A gateway's name is a level of its topics, so that an access list can keep it to them."""

    root: str = "valleyfill"

    @property
    def coordinator(self) -> str:
        return f"{self.root}/coordinator"

    def to_gateway(self, name: str) -> str:
        return f"{self.root}/orders/{name}"

    def from_gateway(self, name: str) -> str:
        return f"{self.root}/gateways/{name}"


@dataclass(frozen=True)
class BrokerSettings:
    host: str
    port: int
    tls: ssl.SSLContext | None
    topics: Topics
    username: str | None
    password: str | None = field(repr=False)
    join_s: float = 30.0  # the coordinator's wait for the broker, and then for each further gateway
    return_s: float = 60.0  # its wait for a lost gateway, once for each outage

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}/{self.topics.root}"


def read_broker_settings(
    url: str, credentials: Path | None = None, *, allow_plaintext: bool = False
) -> BrokerSettings:
    """Without a `credentials` file they come from the environment. No message repeats the URL or a secret."""
    parts, host, port = _split(url)
    secure = parts.scheme == "mqtts"
    if not (secure or allow_plaintext or is_loopback(host)):
        raise InputError(
            f"the broker {host} is not on loopback, so it needs TLS: use mqtts://. "
            "On a network that you trust, such as a VPN, --allow-plaintext does without"
        )
    login = _from_environment() if credentials is None else read_credentials(Path(credentials))
    if "password" in login and "username" not in login:
        raise InputError("the broker's credentials have a password but no username", credentials)
    tls = verifying_tls(login.get("ca_file")) if secure else None
    username, password = login.get("username"), login.get("password")
    return BrokerSettings(host, port, tls, _topics(parts.path), username, password, *_waits(parts.query))


def _split(url: str) -> tuple[SplitResult, str, int]:
    if "@" in url:
        raise InputError(
            "--broker takes no user or password, since others can read a command line. Use --credentials "
            "FILE, or VALLEYFILL_MQTT_USERNAME and VALLEYFILL_MQTT_PASSWORD"
        )
    try:
        parts = urlsplit(url)
        if parts.scheme in _PORTS and parts.hostname and parts.port != 0 and "#" not in url:
            parts.hostname.encode("idna")  # as the socket will
            return parts, parts.hostname, parts.port or _PORTS[parts.scheme]
    except ValueError:
        pass
    raise InputError(f"--broker must be {_FORM}")


def is_loopback(host: str) -> bool:
    """Judged by the spelling alone: what another name resolves to can change."""
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def _topics(path: str) -> Topics:
    root = path.strip("/")
    if root and not re.fullmatch(f"{NAME}(/{NAME})*", root):
        raise InputError("the topic in --broker may have letters, digits and _ . - between its slashes")
    return Topics(root) if root else Topics()


def _waits(query: str) -> tuple[float, ...]:
    if not query:
        return ()
    match = re.fullmatch(r"wait=(\d+(\.\d+)?)", query)
    if not match or not 0 < float(match[1]) < math.inf:
        raise InputError(f"--broker must be {_FORM}, with more than 0 seconds")
    return float(match[1]), float(match[1])


def _from_environment() -> dict[str, str]:
    return {key: value for key in _CREDENTIALS if (value := os.environ.get(f"VALLEYFILL_MQTT_{key.upper()}"))}


def read_credentials(path: Path) -> dict[str, str]:
    try:
        table = tomllib.loads(path.read_text("utf-8-sig"))
    except OSError as error:
        raise InputError(f"the credentials cannot be read: {error.strerror}", path) from None
    except ValueError as error:  # whose own words may quote the password
        line = re.search(r"at line (\d+)", str(error))
        cause = 'the credentials must be TOML in UTF-8, with lines such as username = "north"'
        raise InputError(cause, path, int(line[1]) if line else None) from None
    if table.pop("version", _CREDENTIALS_VERSION) != _CREDENTIALS_VERSION:
        raise InputError(f"only version {_CREDENTIALS_VERSION} can be read. Upgrade valleyfill", path)
    for key, value in table.items():
        if key not in _CREDENTIALS:
            known = ", ".join(_CREDENTIALS)
            raise InputError(f"a key is none of {known}{did_you_mean(key, _CREDENTIALS)}", path)
        if not isinstance(value, str) or not value:
            raise InputError(f"{key} must be text in quotes, and not empty", path)
    if "password" in table and os.name == "posix" and path.stat().st_mode & 0o007:
        log.warning("Other users have access to a password. Run: chmod 600 %s", path)
    if "ca_file" in table:
        table["ca_file"] = str(path.parent / table["ca_file"])
    return table


def verifying_tls(ca_file: str | None) -> ssl.SSLContext:
    """Checks the certificate and the host's name, against `ca_file` or else the system's authorities."""
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        cause = "it holds none in PEM form" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(f"the authority's certificate cannot be read: {cause}", ca_file) from None
