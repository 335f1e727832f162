"""Applies a study to a net: its changes, its controls and its limits."""
