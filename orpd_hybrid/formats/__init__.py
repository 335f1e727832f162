"""Network formats, one folder each, and `load`, which makes a Problem from a study and its network."""
