"""Reactive limits that depend on an active output which the solvers move, stated as constraints in every format."""
