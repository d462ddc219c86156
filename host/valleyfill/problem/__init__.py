"""The charging problem: feeder, fleet, horizon, objective and limits, whichever files they came from."""
