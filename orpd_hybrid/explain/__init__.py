"""A dispatch in words and tables, built once for the terminal, the report and a notebook."""
