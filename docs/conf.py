"""Sphinx's settings for the manual. `sphinx-build -W docs build/site` builds it, and needs no network.

The pages are plain Markdown. Two things that Sphinx needs are added here as each page is read: the site's navigation,
and links that work on the site to the pages that lie outside docs/.
"""

import os
import re
from pathlib import Path

from pygments.lexers import TextLexer
from sphinx.application import Sphinx
from sphinx.ext.napoleon import GoogleDocstring

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
# The site shows each of these files, which lie outside docs/, in place of the page that stands for it.
STAND_INS = {
    ROOT / "README.md": DOCS / "project/overview.md",
    ROOT / "CONTRIBUTING.md": DOCS / "project/contributing.md",
    ROOT / "cases/README.md": DOCS / "project/data.md",
}
# The path in a Markdown link to a local file, without its anchor.
LINKED_PATH = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")

project = "orpd-hybrid"
html_title = project
html_theme = "furo"
html_show_copyright = False
html_copy_source = False
html_static_path = ["static"]
html_css_files = ["site.css"]
extensions = ["myst_parser", "sphinx.ext.autodoc"]
myst_heading_anchors = 4
highlight_language = "text"
smartquotes_action = "D"  # Only dashes are typeset. Quotes stay straight, so that quoted values can be copied.

# These settings are for the API reference, which api.md makes from the docstrings.
default_role = "literal"
add_module_names = False
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"


def relink(text: str, written_in: Path, shown_in: Path) -> str:
    """Rewrite the links of a file in the folder `written_in` for a page of the site in the folder `shown_in`."""

    def on_site(link: re.Match[str]) -> str:
        target = (written_in / link[0]).resolve()
        return Path(os.path.relpath(STAND_INS.get(target, target), shown_in)).as_posix()

    return LINKED_PATH.sub(on_site, text)


def navigation(index: str) -> str:
    """Return a hidden toctree for each section of the index, with the pages that begin the rows of its table."""
    trees = []
    for section in index.split("\n## ")[1:]:
        caption = section.partition("\n")[0]
        rows = re.findall(r"^\| \[(.+?)\]\((.+?)\.md\)", section, re.M)
        entries = "".join(f"{title} <{page}>\n" for title, page in rows)
        trees.append(f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n{entries}```\n")
    return "".join(trees)


def prepare_page(app: Sphinx, name: str, source: list[str]) -> None:
    page = DOCS / f"{name}.md"
    original = next((file for file, stand_in in STAND_INS.items() if stand_in == page), page)
    app.env.note_dependency(original)
    source[0] = relink(original.read_text("utf-8"), original.parent, page.parent)
    if name == "index":
        source[0] += navigation(source[0])


def prepare_docstring(app: Sphinx, kind: str, name: str, item: object, options: object, lines: list[str]) -> None:
    """Format a function's parameters, link each page that a docstring cites, and link a subclass to its base."""
    # As an extension, napoleon would also take the words before a colon in an attribute's docstring for its type.
    if kind in ("function", "method"):
        lines[:] = GoogleDocstring(lines).lines()
    lines[:] = [re.sub(r"docs/([\w-]+)\.md", r":doc:`/\1`", line) for line in lines]
    if kind == "class" and isinstance(item, type) and (base := item.__bases__[0]) is not object:
        lines += ["", f"It also has every member of :class:`~{base.__module__}.{base.__name__}`."]


def setup(app: Sphinx) -> None:
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", prepare_page)
    app.connect("autodoc-process-docstring", prepare_docstring)
