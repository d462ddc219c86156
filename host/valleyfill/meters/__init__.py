"""Reads a site's meter, or a grid operator's limit, from MQTT, HTTP or Modbus TCP."""
