"""Proven lower bounds from a convex relaxation (docs/bounds.md)."""
