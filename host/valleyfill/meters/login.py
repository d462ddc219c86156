"""A source's user, password and TLS settings, from a file like the one for a gateway's broker."""

import logging
import ssl
from dataclasses import dataclass, field
from pathlib import Path

from valleyfill.chargers.mqtt.broker_settings import is_loopback, read_credentials, verifying_tls
from valleyfill.errors import InputError
from valleyfill.inputs.meter_settings import SourceSettings

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Login:
    tls: ssl.SSLContext | None
    username: str | None
    password: str | None = field(repr=False)


def read_login(settings: SourceSettings, folder: Path) -> Login:
    """The environment is not consulted: the password there is for the gateways' broker alone."""
    path = folder / settings.credentials if settings.credentials else None
    keys = read_credentials(path) if path else {}
    if "password" in keys and "username" not in keys:
        raise InputError("the credentials have a password but no username", path)
    if "password" in keys and not (settings.uses_tls or is_loopback(settings.host)):
        log.warning("The password for %s is sent without TLS, so the network can read it", settings.server)
    tls = verifying_tls(keys.get("ca_file")) if settings.uses_tls else None
    return Login(tls, keys.get("username"), keys.get("password"))
