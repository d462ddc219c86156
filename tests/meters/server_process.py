"""An HTTP or pymodbus server on loopback, for servers.py. The arguments are its kind, port and state file."""

import json
import sys
from pathlib import Path

KIND, PORT, STATE = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])


def state():
    return json.loads(STATE.read_text())


def serve_http():
    import time
    from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            now = state()
            body = now["body"].encode()
            self.send_response(now["status"])
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[:-2] if now.get("stall") else body)
            if now.get("stall"):
                print("stalled", flush=True)
                time.sleep(60)

        def log_message(self, *_):
            pass

    server = ThreadingHTTPServer(("127.0.0.1", PORT), Handler)
    print("listening", flush=True)
    server.serve_forever()


async def serve_modbus():
    import asyncio

    from pymodbus import FramerType
    from pymodbus.server import ModbusTcpServer
    from pymodbus.simulator import DataType, SimData, SimDevice

    async def refresh(_function, _first, _address, _count, registers, _written):
        registers[:100] = state()["registers"]

    def cut_short(sending, packet):
        if sending and state().get("stall"):
            asyncio.get_running_loop().call_soon(lambda: print("stalled", flush=True))
            return packet[:-2]
        return packet

    device = SimDevice(1, SimData(0, count=100, datatype=DataType.REGISTERS), action=refresh)
    framer = FramerType.RTU if KIND == "modbus-rtu" else FramerType.SOCKET
    server = ModbusTcpServer(device, framer=framer, address=("127.0.0.1", PORT), trace_packet=cut_short)
    await server.serve_forever(background=True)
    print("listening", flush=True)
    await server.serving


if KIND == "http":
    serve_http()
else:
    import asyncio

    asyncio.run(serve_modbus())
