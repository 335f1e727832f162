"""Users' own objectives and constraints, each written once as a Python function or as an expression in a study.

Either form is traced: it is called once on symbolic values (`symbolic.py`), which record its arithmetic as a graph
(`graph.py`). That graph gives the formula's value in the fast power flow and in pandapower's, its Pyomo expression, and
the hash by which a benchmark campaign detects an edit.
"""
