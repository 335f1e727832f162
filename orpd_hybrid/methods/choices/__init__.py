"""The choice of a few: which controls change under `max_changes`, and where the sites are."""
