"""The audit of a given solution: reading it, checking it with allowance for rounding, and improving it."""
