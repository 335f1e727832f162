"""Users' own objectives and constraints, each written once as a Python function or as an expression in a study.

Either form is called once on symbolic values (`symbolic.py`), which records its arithmetic as a graph (`graph.py`).
That graph gives the fast evaluator's value, pandapower's value, the Pyomo term and the digest.
"""
