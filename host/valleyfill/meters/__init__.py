"""Reads a site's meter, or a grid operator's limit, from MQTT, HTTP or Modbus TCP."""

from valleyfill.meters.connect import open_grid_limit, open_meter

__all__ = ["open_grid_limit", "open_meter"]
