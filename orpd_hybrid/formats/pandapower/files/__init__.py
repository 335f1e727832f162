"""Reads and updates pandapower's JSON and Excel files."""
