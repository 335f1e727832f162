"""A case's limits beyond the usual ones: those after an outage, and those that are reported but not enforced."""
