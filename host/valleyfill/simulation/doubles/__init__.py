"""Stand-ins for a car and for the hardware between it and a board, on which the real outputs can run.

Each has `run(ms)`, which lets time pass, and `steady_ms()`, the time until it would change by itself. Its
power is constant for that long. Run a double first, and then tick its board by the same time. After changing
a double from outside, run and tick for a millisecond, so that the board looks again.
"""
