"""Pareto fronts: tracing one, and judging someone else's."""
