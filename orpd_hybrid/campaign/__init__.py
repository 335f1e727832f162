"""Campaigns, the many runs of a comparison: their plan, execution, storage and statistics."""
