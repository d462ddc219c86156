"""The [meter] and [grid_limit] tables of scenario.toml. Both name the same kinds of source."""

from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import BeforeValidator, Field, model_validator

from valleyfill.inputs.settings import FILE_NAME, SettingsTable, lower_case

DEFAULT_MAX_AGE_S = 60.0
REGISTERS = {"int16": 1, "uint16": 1, "int32": 2, "uint32": 2, "float32": 2, "int64": 4, "float64": 4}

_PORTS = {"mqtt": 1883, "mqtts": 8883, "http": 80, "https": 443, "modbus": 502}
_MODBUS_KEYS = {"address", "amps_address", "function", "type", "word_order", "device_id", "framing"}
# The keys that only some protocols have.
_KEYS_OF = {
    "mqtt": {"topic", "path", "amps_path", "credentials"},
    "http": {"path", "amps_path", "credentials", "poll_s"},
    "modbus": _MODBUS_KEYS | {"poll_s"},
}
# A preset gives defaults for other keys.
_PRESETS: dict[str, dict[str, object]] = {
    "sdm630": {"address": [12, 14, 16], "amps_address": [6, 8, 10], "function": 4, "type": "float32"},
    "shelly-pro-3em": {
        "path": [f"{phase}_act_power" for phase in "abc"],
        "amps_path": [f"{phase}_current" for phase in "abc"],
    },
    "homewizard-p1": {"path": [f"active_power_l{phase}_w" for phase in "123"]},
}
_PRESET_TARGETS = {"shelly-pro-3em": "/rpc/EM.GetStatus?id=0", "homewizard-p1": "/api/v1/data"}


def _url(url: object) -> object:
    if "@" in str(url):
        raise ValueError('takes no user or password. Put them in a file, and name it as credentials = "FILE"')
    try:
        parts = urlsplit(str(url))
        (parts.hostname or "").encode("idna")  # as the socket will
        usable = parts.scheme in _PORTS and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable:
        raise ValueError(f"must be like scheme://host:port, where the scheme is one of {', '.join(_PORTS)}")
    if not all("!" <= letter <= "~" and letter != "#" for letter in str(url)):
        raise ValueError("cannot have a space, a # or a letter outside ASCII. Write a space as %20")
    if not parts.scheme.startswith("http") and (parts.path.strip("/") or parts.query):
        key = "device_id" if parts.scheme == "modbus" else "topic"
        raise ValueError(f"must end with the host or the port. The {key} is a key of its own")
    return url


def _one_or_three(value: object, kind: type, form: str) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple) else [value]
    if len(values) not in (0, 1, 3) or any(type(each) is not kind for each in values):
        raise ValueError(f"must be {form}, or a list of three for L1, L2 and L3")
    if len(set(values)) < len(values):
        raise ValueError("must be different for each phase")
    return values


def _topics(value: object) -> list[str]:
    topics = _one_or_three(value, str, "a topic in quotes")
    if not all(0 < len(topic) < 1000 and topic.isprintable() and not {*topic} & {*"+#"} for topic in topics):
        raise ValueError("must be the whole name of a topic, without the wildcards + and #")
    return topics


def _paths(value: object) -> list[str]:
    return _one_or_three(value, str, 'a dotted path in quotes, such as "grid.power"')


def _addresses(value: object) -> list[int]:
    addresses = _one_or_three(value, int, "a whole number")
    if not all(0 <= address <= 0xFFFF for address in addresses):
        raise ValueError("must be from 0 to 65535")
    return addresses


def _factor(value: object) -> object:
    if value == 0:
        raise ValueError("would make every reading zero")
    return value


_Lower = BeforeValidator(lower_case)
_Paths = Annotated[tuple[str, ...], BeforeValidator(_paths)]
_Addresses = Annotated[tuple[int, ...], BeforeValidator(_addresses)]


class SourceSettings(SettingsTable):
    """Where a value comes from. A tuple has one entry, or one for each phase, or is empty if not given."""

    url: Annotated[str, BeforeValidator(_url)] = Field(repr=False)  # its query may hold a key
    credentials: str | None = Field(default=None, pattern=FILE_NAME)
    unit: Annotated[Literal["w", "kw"] | None, _Lower] = None
    scale: Annotated[float, BeforeValidator(_factor)] = 1
    max_age_s: float = Field(default=DEFAULT_MAX_AGE_S, gt=0, le=7 * 86_400)
    poll_s: float = Field(default=1, ge=0.01, le=3600)
    topic: Annotated[tuple[str, ...], BeforeValidator(_topics)] = ()
    path: _Paths = ()
    address: _Addresses = ()
    function: Literal[1, 2, 3, 4] = 3
    type: Annotated[
        Literal["int16", "uint16", "int32", "uint32", "int64", "float32", "float64"] | None, _Lower
    ] = None
    word_order: Annotated[Literal["big", "little"], _Lower] = "big"
    device_id: int = Field(default=1, ge=0, le=255)
    framing: Annotated[Literal["tcp", "rtu"], _Lower] = "tcp"

    @property
    def protocol(self) -> str:
        """One of "mqtt", "http" and "modbus"."""
        return {"mqtts": "mqtt", "https": "http"}.get(scheme := urlsplit(self.url).scheme, scheme)

    @property
    def uses_tls(self) -> bool:
        return urlsplit(self.url).scheme != self.protocol

    @property
    def host(self) -> str:
        return urlsplit(self.url).hostname or ""

    @property
    def port(self) -> int:
        parts = urlsplit(self.url)
        return parts.port or _PORTS[parts.scheme]

    @property
    def http_target(self) -> str:
        parts = urlsplit(self.url)
        return (parts.path or "/") + (f"?{parts.query}" if parts.query else "")

    @property
    def server(self) -> str:
        """The URL as messages show it: without its path and its query, which may hold a key."""
        parts = urlsplit(self.url)
        return f"{parts.scheme}://{parts.netloc}"

    @property
    def values(self) -> int:
        """1 for a total, or 3 for the phases."""
        return max(1, len(self.topic), len(self.path), len(self.address))

    @property
    def reads_bits(self) -> bool:
        return self.function in (1, 2)

    @property
    def to_kw(self) -> float:
        return self.scale * (1e-3 if self.unit == "w" else 1)

    def _check_source(self) -> None:
        foreign = set().union(*_KEYS_OF.values()) - _KEYS_OF[self.protocol]
        if given := sorted(self.model_fields_set & foreign):
            raise ValueError(f"has the key {given[0]}, which is not for a url like {self.server}")
        if self.protocol == "mqtt" and not self.topic:
            raise ValueError("needs a topic")
        if len(self.topic) == len(self.path) == 3:
            raise ValueError("has three topics, so it takes one path, which is looked up in each")
        if self.protocol == "modbus" and not self.address:
            raise ValueError("needs an address")
        if self.protocol == "modbus" and not (self.type or self.reads_bits):
            raise ValueError(f"needs a type, which is one of {', '.join(REGISTERS)}")
        if self.protocol != "mqtt" and self.max_age_s < 2 * self.poll_s:
            raise ValueError("needs a max_age_s of at least twice its poll_s")

    def _check_power(self) -> None:
        if self.reads_bits:
            raise ValueError(f"cannot read a power with function {self.function}, which reads one bit")
        if self.unit is None:  # a wrong guess would be out by a factor of 1,000
            raise ValueError('needs a unit, "W" or "kW"')

    def _origin(self) -> str:
        if self.protocol == "mqtt":
            return f"{', '.join(self.topic)} at {self.server}"
        return f"{self.server} every {self.poll_s:g} s"


class MeterSettings(SourceSettings):
    """The meter at the feeder's head, which sees the chargers too."""

    preset: Annotated[Literal["sdm630", "shelly-pro-3em", "homewizard-p1"] | None, _Lower] = None
    amps_path: _Paths = ()
    amps_address: _Addresses = ()
    amps_scale: float | None = Field(default=None, gt=0)
    exports: bool = False  # something generates behind it, so it may read less than the chargers draw

    @model_validator(mode="before")
    @classmethod
    def _fill_in_preset(cls, keys: object) -> object:
        if isinstance(keys, dict) and (preset := _PRESETS.get(str(keys.get("preset")).lower())):
            return {"unit": "w"} | preset | keys
        return keys

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.preset and (self.preset == "sdm630") != (self.protocol == "modbus"):
            raise ValueError(f'has the preset "{self.preset}", which is not for a url like {self.server}')
        self._check_source()
        self._check_power()
        if 1 in (len(self.amps_path), len(self.amps_address)):
            raise ValueError("needs amps for all three phases, or for none")
        if self.amps_path and (len(self.topic) == 3 or not self.path):
            raise ValueError("has an amps_path, so it needs a path to the power in the same message")
        return self

    @property
    def http_target(self) -> str:
        target = super().http_target
        return _PRESET_TARGETS.get(self.preset or "", target) if target == "/" else target

    @property
    def to_amps(self) -> float:
        return self.amps_scale or abs(self.scale)

    def describe(self) -> str:
        what = "the power of each phase" if self.values == 3 else "the total power"
        amps = " and the currents" if self.amps_path or self.amps_address else ""
        return (
            f"[meter]: a real run reads {what}{amps} from {self._origin()}. "
            f"A reading counts for {self.max_age_s:g} s"
        )


class GridLimitSettings(SourceSettings):
    """A grid operator's limit: a power, or an on/off signal that stands for `limit_kw`."""

    caps: Annotated[Literal["chargers", "feeder"], _Lower]
    limit_kw: float | None = Field(default=None, ge=0, le=1e6)
    limit_when: Annotated[Literal["on", "off"], _Lower] = "on"
    failsafe_kw: float | None = Field(default=None, ge=0, le=1e6)  # the limit while there is no reading

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        self._check_source()
        if self.values != 1:
            raise ValueError("is one value, so it takes one topic, path or address")
        if self.limit_kw is not None:
            if given := sorted(self.model_fields_set & {"unit", "scale"}):
                raise ValueError(f"has a limit_kw, so its signal is on or off, and has no {given[0]}")
        elif "limit_when" in self.model_fields_set or self.reads_bits:
            raise ValueError("needs a limit_kw, since its signal is on or off")
        else:
            self._check_power()
        return self

    @property
    def sent_on_change(self) -> bool:
        """Whether the last message holds for as long as the connection to the broker does."""
        return self.protocol == "mqtt" and "max_age_s" not in self.model_fields_set

    def describe(self) -> str:
        whom = "the chargers" if self.caps == "chargers" else "the whole feeder"
        what = "the power that it reads"
        if self.limit_kw is not None:
            what = f'{self.limit_kw:g} kW while it reads "{self.limit_when}"'
        silent = "the last limit stands"
        if self.failsafe_kw is not None:
            silent = f"the limit is {self.failsafe_kw:g} kW"
        return (
            f"[grid_limit]: a real run holds {whom} to {what} from {self._origin()}. "
            f"Without a reading, {silent}"
        )
