"""All that stands in for the real world: a clock that does not wait, drivers, faults and emulated boards."""
