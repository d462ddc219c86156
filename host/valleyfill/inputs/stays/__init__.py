"""Reads fleet files and exported charging records. A stay lasts from a car's arrival to its departure."""
