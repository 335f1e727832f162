"""Plain data that every layer shares: the grid, its controls and limits, and the objectives."""
