"""The part of `machine` that the OpenEVSE output uses. During a tick, stdin and stdout are its wires."""

import sys

read, write = sys.stdin.buffer.read, sys.stdout.buffer.write


def UART(*_: object, **__: object) -> object:
    return sys.modules["machine"]  # which is this module, and has the two methods
