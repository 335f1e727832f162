"""Pipelines made of the evaluator, the searches and Ipopt."""
