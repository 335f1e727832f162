"""From a net's tables to a Grid."""
