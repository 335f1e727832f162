"""Batched Newton power flow and L-index: arrays in, arrays out."""
