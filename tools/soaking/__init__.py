"""The parts of the soak test, tools/soak.py."""
