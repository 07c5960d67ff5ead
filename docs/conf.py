"""Configures Sphinx, which `make docs` runs on the whole checkout.

The pages are plain Markdown with no Sphinx syntax, so that they read as well without the site. The
menus are therefore made here, from the links in the README and in the index of examples.
"""

from __future__ import annotations

import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

import dream_mpi

project = html_title = "dream_mpi"
release = dream_mpi.__version__
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*", "examples/**README.md"]
exclude_patterns = [".*", "build"]

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 4
nb_execution_mode = "off"  # a test runs the notebook
default_role = "code"
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["site.css"]
smartquotes = False  # it would turn the two hyphens of a flag into a dash
html_show_copyright = False
html_copy_source = False


def menu(caption: str, text: str) -> str:
    """Returns a hidden table of contents with the pages to which a text's table rows link."""
    pages = dict.fromkeys(re.findall(r"^\|.*?\]\(([\w/.-]+)\.(?:md|rst|ipynb)\)", text, re.M))
    options = [":hidden:", f":caption: {caption}"]
    return "\n".join(["", "```{toctree}", *options, *pages, "```", ""])


def add_menus(app: Sphinx, page: str, source: list[str]) -> None:
    """Adds one menu per part of the README's manual, and one for the examples."""
    if page == root_doc:
        _, *parts = re.split(r"^### (.+)\n", source[0].partition("\n## Manual\n")[2], flags=re.M)
        source[0] += "".join(map(menu, parts[::2], parts[1::2]))
    elif page == "examples/README":
        source[0] += "\n```{toctree}\n:hidden:\n:glob:\n*/README\n```\n"


def add_front_page(app: Sphinx, error: Exception | None) -> None:
    """Copies the README's page to the name that a web server looks for."""
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_menus)
    app.connect("build-finished", add_front_page)
