"""From a study file and its network to a Problem."""
