"""Says what a dispatch has chosen, in a problem with sites or a limit on changes."""
