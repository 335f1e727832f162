"""pandapower's verdict on a dispatch."""
