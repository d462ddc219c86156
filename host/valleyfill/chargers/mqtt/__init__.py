"""Chargers behind gateways, reached through an MQTT broker. The other side is `valleyfill.gateway`."""
