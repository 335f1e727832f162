"""Reads MATLAB's scripts and data files as data, without running them."""
