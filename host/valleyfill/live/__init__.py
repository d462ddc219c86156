"""Controls chargers through the night. It has one code path, whatever the clock and the backend are."""
