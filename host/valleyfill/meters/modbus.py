"""Polls a Modbus TCP device, or a gateway to an RS-485 bus. It only ever reads."""

import logging
import socket
from collections.abc import Iterable

from pymodbus import FramerType, ModbusException
from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ConnectionException

from valleyfill.inputs.meter_settings import REGISTERS, MeterSettings
from valleyfill.meters import worker
from valleyfill.meters.latest import LatestReading, SourceError
from valleyfill.meters.polling import Poller, has_input
from valleyfill.meters.values import Numbers, Settings, from_values

# Without a handler, pymodbus would print each failed request, which the source already reports.
logging.getLogger("pymodbus").addHandler(logging.NullHandler())

_SDM630_VOLTS = (0, 2, 4)
# Devices mark a value that they do not have with an end of its type's range.
_NOT_AVAILABLE = {
    **{f"int{bits}": (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) for bits in (16, 32, 64)},
    **{f"uint{bits}": (2**bits - 1,) for bits in (16, 32)},
}
_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal data address",
    3: "illegal data value",
    4: "device failure",
    6: "device busy",
    10: "the gateway has no path to the device",
    11: "the device behind the gateway does not answer",
}


class ModbusPoller(Poller):
    _keeps_connection = True

    def __init__(self, settings: Settings, readings: LatestReading) -> None:
        super().__init__(settings, readings)
        meter = settings if isinstance(settings, MeterSettings) else None
        self._amps = meter.amps_address if meter else ()
        self._volts = _SDM630_VOLTS if meter and meter.preset == "sdm630" else ()
        self._type = "" if settings.reads_bits else str(settings.type)
        self._size = REGISTERS.get(self._type, 1)
        self._blocks = _adjacent_blocks([*settings.address, *self._amps, *self._volts], self._size)

    def _request(self, connection: socket.socket) -> tuple[Numbers, Numbers]:
        settings = self._settings
        framer = FramerType.RTU if settings.framing == "rtu" else FramerType.SOCKET
        client = ModbusTcpClient(
            settings.host, port=settings.port, framer=framer, timeout=2 * worker.TIMEOUT_S, retries=0
        )
        client.socket = connection
        words: dict[int, int] = {}
        for block in self._blocks:
            # An RTU frame does not say which request it answers, so a stray one would pass for the next.
            if words and has_input(connection):
                raise SourceError("sent more than it was asked for, or hung up")
            words.update(zip(block, self._read(client, block), strict=True))
        powers, amps, volts = (
            [self._decode(words, address) for address in addresses]
            for addresses in (settings.address, self._amps, self._volts)
        )
        if volts and not any(1 < each < 1e6 for each in volts):
            raise SourceError("reports no voltage on any phase, so it is not measuring")
        return from_values(settings, powers, amps)

    def _read(self, client: ModbusTcpClient, block: range) -> list[int]:
        function = self._settings.function
        read = {
            1: client.read_coils,
            2: client.read_discrete_inputs,
            3: client.read_holding_registers,
            4: client.read_input_registers,
        }[function]
        try:
            answer = read(block.start, count=len(block), device_id=self._settings.device_id)
        except ConnectionException:
            raise SourceError("closed the connection before it had answered") from None
        except ModbusException:
            raise SourceError("sent no valid Modbus answer. Check framing and device_id") from None
        if answer.isError():
            meaning = _EXCEPTIONS.get(answer.exception_code, "unknown")
            raise SourceError(f"answers with the Modbus exception {answer.exception_code} ({meaning})")
        words = [*map(int, answer.bits[:1])] if self._settings.reads_bits else list(answer.registers)
        if answer.function_code != function or len(words) != len(block):
            raise SourceError("sent an answer that does not fit the request")
        return words

    def _decode(self, words: dict[int, int], address: int) -> float:
        if self._settings.reads_bits:
            return words[address]
        value = ModbusTcpClient.convert_from_registers(
            [words[address + offset] for offset in range(self._size)],
            ModbusTcpClient.DATATYPE[self._type.upper()],
            self._settings.word_order,
        )
        if not isinstance(value, int | float) or value in _NOT_AVAILABLE.get(self._type, ()):
            raise SourceError(f"marks the value at address {address} as not available")
        return value


def _adjacent_blocks(addresses: Iterable[int], size: int) -> list[range]:
    """One request for each run of registers. Many devices refuse a request that spans an unused one."""
    blocks: list[range] = []
    for address in sorted(addresses):
        start = blocks.pop().start if blocks and address <= blocks[-1].stop else address
        blocks.append(range(start, address + size))
    return blocks
