"""Writes the result files, among them the report and its figures."""
