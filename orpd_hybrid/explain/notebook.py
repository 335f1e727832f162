"""Renders a dispatch as HTML for a notebook. pandas writes the tables, so they take the notebook's own theme."""

from html import escape

import pandas as pd

from orpd_hybrid.explain import tables, words
from orpd_hybrid.explain.change import Change
from orpd_hybrid.explain.choices.counts import counts_picture, counts_table, enough_line
from orpd_hybrid.explain.choices.steps import ShortList, short_list
from orpd_hybrid.explain.states import security_lines, state_tables
from orpd_hybrid.util.tables import Table

_COLOURS = {"good": "#2e9e5b", "warn": "#d99a00", "bad": "#d93a2f"}
_MAX_ROWS = 10
# These CSS classes turn MathJax off, or a notebook would typeset text between two dollar signs in an element's name.
_NO_TEX = "tex2jax_ignore mathjax_ignore"


def notebook_html(change: Change, document: tables.Document) -> str:
    verdict, tone = words.headline(change, document)
    how = f"by {document['method']}" if "method" in document else "audit"
    shown = [
        tables.claims_table(change.problem, document),
        *state_tables(change, _MAX_ROWS),
        tables.broken_table(change, _MAX_ROWS),
        tables.metrics_table(change),
        tables.binding_table(change, _MAX_ROWS),
    ]
    moved = "".join(map(_table, tables.moved_tables(change)))
    counts = counts_table(change, document)
    plot = counts_picture(change, document)
    parts = [
        f"<p><b>{escape(f'{change.problem.name}, {change.problem.objective}, {how}')}</b></p>",
        f'<p style="border-left: 4px solid {_COLOURS[tone]}; padding-left: .6em"><b>{escape(verdict)}</b></p>',
        _list(short_list(change)),
        *map(_paragraph, (words.gain_line(change), enough_line(change, document), *security_lines(change))),
        _table(counts) if counts.rows else "",
        f'<img src="{plot.data_uri}" alt="{escape(plot.caption)}">' if plot else "",
        f"<details><summary>{escape(words.moved_line(change))}</summary>{moved}</details>" if moved else "",
        *(_table(table) for table in shown if table.rows),
        _paragraph(words.nothing_binds_line(change)),
        *(_paragraph(f"Note: {notice}") for notice in document["notices"]),
    ]
    return f'<div class="{_NO_TEX}">{"".join(parts)}</div>'


def _paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>" if text else ""


def _list(listed: ShortList) -> str:
    items = "".join(f"<li>{escape(step)}</li>" for step in listed.steps)
    return f"{_paragraph(listed.lead)}{f'<ul>{items}</ul>' if items else ''}{_paragraph(listed.note)}"


def _table(table: Table) -> str:
    cells = pd.DataFrame(table.rows, columns=table.header).to_html(index=False, border=0)
    return f"<p><b>{escape(table.caption)}</b></p>{cells}{_paragraph(table.note)}"
