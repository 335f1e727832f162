"""The audit of a given solution: reading it, judging it fairly, and improving it."""
