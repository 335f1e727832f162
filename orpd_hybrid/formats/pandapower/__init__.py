"""pandapower nets, in memory and as JSON or Excel files."""
