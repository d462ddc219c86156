"""Real MicroPython with ulab, under a heap limit, behind a serial port."""
