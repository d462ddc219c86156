"""Boards that run our firmware, on serial links. Only this folder packs and unpacks their requests."""
