"""What it takes to work with the gateways and coordinators of valleyfill 0.1, whose messages are revision 1.

Their live requests cross the broker already packed for our firmware, as `Relay`. Such a gateway also ignores
a field that it does not know, so the coordinator must refuse to send it one.
"""

from valleyfill.chargers.base import Backend
from valleyfill.chargers.mqtt.messages import Begin, Finish, Relay, Relayed, Update
from valleyfill.chargers.planning import Slices, Step
from valleyfill.chargers.requests import OpaqueRequest, Refused
from valleyfill.errors import ValleyfillError

# The fields that 0.1 knows; do not add to them. A later field must default to None, which is not sent.
_KNOWN_FIELDS: dict[type, set[str]] = {
    Begin: {"start_s", "slots", "slot_s", "ids", "point", "empty", "stays", "warm_kw"},
    Update: {"step", "signal", "duals", "slices"},
    Step: {"size", "exponent", "shrink", "action", "accept", "keep", "relaxed", "bound", "precise"},
    Slices: {"group", "coefficients"},
    Finish: {"kept"},
}


def refuse_newer_fields(gateway: str, part: object) -> None:
    """Raises if a task, or a part of it, has a field that such a gateway would drop."""
    known = next((names for type_, names in _KNOWN_FIELDS.items() if isinstance(part, type_)), None)
    if known is None:
        return
    for name, value in vars(part).items():
        if value is not None and name not in known:
            raise ValleyfillError(f'gateway {gateway} does not know the field "{name}". Upgrade it')
        refuse_newer_fields(gateway, value)


def serve_relay(backend: Backend, relay: Relay) -> Relayed:
    """On a gateway: carries out the order of such a coordinator."""
    requests = {name: OpaqueRequest(relay.request, payload) for name, payload in relay.payloads.items()}
    relayed = Relayed(replies={}, refusals={})
    for name, reply in backend.send(requests).items():
        if isinstance(reply, Refused):
            raise ValleyfillError(f"{name} {reply.reason}")
        if reply.refusal is None:
            relayed.replies[name] = reply.payload
        else:
            relayed.refusals[name] = reply.refusal
    return relayed
