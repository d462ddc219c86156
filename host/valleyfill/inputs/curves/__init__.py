"""Reads a load curve into the baseline: the load without the cars, in each slot of the horizon."""
