"""Benchmarks, one command each: python -m bench.NAME, from the top of the checkout."""
