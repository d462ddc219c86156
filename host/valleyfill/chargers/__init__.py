"""The chargers, behind one interface. `base.py` defines it, and each kind of charger has a folder."""
