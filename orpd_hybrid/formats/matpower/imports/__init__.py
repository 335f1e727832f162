"""Readers of other grid formats. Each only converts a file to a MatpowerCase."""
