"""Finds, reads and validates study files."""
