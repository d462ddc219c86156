"""Joins the broker that the user named, and finds the fleet's boards behind its gateways."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from valleyfill.chargers.broker.access import read_access
from valleyfill.chargers.broker.hub import Hub
from valleyfill.chargers.broker.messages import printable
from valleyfill.chargers.hardware import Hardware
from valleyfill.errors import InputError, ValleyfillError
from valleyfill.wording import abbreviate

log = logging.getLogger(__name__)


@contextmanager
def open_broker(
    hardware: Hardware, ids: Sequence[str], hurried: Callable[[], object] = lambda: False
) -> Iterator[Hub]:
    """Warns of each of `ids` that no gateway names in time, and fails only if that is all of them."""
    access = read_access(
        hardware.broker or "", hardware.credentials, allow_plaintext=hardware.allow_plaintext
    )
    with Hub(access, hurried) as hub:
        hub.gather(ids)
        owners = hub.owners()
        missing = [name for name in ids if name not in owners]
        strangers = [printable(name) for name in sorted(owners.keys() - set(ids))]
        if ids and not owners:
            raise ValleyfillError(
                f"no gateway has joined {access} within {access.join_s:g} s. At each site, run "
                "`valleyfill gateway` with the same --broker"
            )
        if ids and len(missing) == len(ids):
            raise InputError(
                "no board has the id of a car in this night's fleet. "
                f"The gateways have {abbreviate(strangers)}"
            )
        if strangers:
            log.warning("%s: not in this night's fleet, and left alone", abbreviate(strangers))
        if missing:
            log.warning(
                "NO GATEWAY has named %d of the %d boards within %g s: %s. To wait longer, add ?wait=SECONDS "
                "to --broker",
                *(len(missing), len(ids), access.join_s, abbreviate(missing)),
            )
        log.info("%d gateways have %d boards", len(set(owners.values())), len(ids) - len(missing))
        yield hub
