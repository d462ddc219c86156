"""The charger's firmware. All but `hardware` and `loop` also runs in the emulator and on CPython."""

VERSION = "0.2.0"
