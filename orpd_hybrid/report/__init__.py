"""Presents results as terminal text, HTML and LaTeX."""
