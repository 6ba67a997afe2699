"""`make docs`. Sphinx reads from the repository's root, so that links work there and here alike."""

import re
from pathlib import Path
from typing import Any

from sphinx.util import logging

import pcsg_jax

project, version = "pcsg-jax", pcsg_jax.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
napoleon_use_ivar = True  # or the fields of a record would be listed twice
napoleon_attr_annotations = False
root_doc = "docs/index"
include_patterns = ["CHANGELOG.md", "docs/*.md", "notebooks/*.ipynb"]
exclude_patterns = [".*", "site", "results"]
html_theme, html_title, html_show_copyright = "furo", f"{project} {version}", False
html_static_path = html_css_files = ["outputs.css"]
myst_heading_anchors, nb_execution_mode, nitpicky = 3, "off", True
default_role, autodoc_typehints, autodoc_member_order = "code", "none", "bysource"
autodoc_default_options = {"members": True, "undoc-members": True}
autodoc_preserve_defaults, toc_object_entries_show_parents = True, "hide"

_STORAGES = pcsg_jax.Dense, pcsg_jax.Packed, pcsg_jax.RowSparse
_INNER = {name for storage in _STORAGES for name in vars(storage)} - {"from_matrix", "to_matrix"}


def _is_hidden(app: Any, what: str, name: str, member: Any, skip: bool, options: Any) -> bool:
    """A class's docstring describes its fields, and a storage's products serve the estimators."""
    owner = getattr(getattr(member, "fget", member), "__qualname__", "").partition(".")[0]
    is_field = what != "module" and not (callable(member) or hasattr(member, "__get__"))
    is_field |= type(member).__name__ in ("_tuplegetter", "ObjectMember")
    is_inner = name in _INNER and owner in (storage.__name__ for storage in _STORAGES)
    return skip or is_inner or (is_field and not isinstance(member, pcsg_jax.Status))


def _as_markup(app: Any, what: str, name: str, member: Any, options: Any, lines: list[str]) -> None:
    """Docstrings are plain text with `code`; their stars and bars are mathematics."""
    if not "".join(lines).strip() and what != "attribute":
        logging.getLogger(__name__).warning("%s has no docstring.", name)
    is_example = False
    for number, line in enumerate(lines):
        is_example = line.startswith(">>>") or (is_example and bool(line))
        if not is_example:
            parts = re.split("(`.*?`)", line)
            parts[::2] = (re.sub(r"([*|_])", r"\\\1", part) for part in parts[::2])
            lines[number] = "".join(parts)


def _add_front_door(app: Any, error: Exception | None) -> None:
    page = '<!doctype html><meta http-equiv="refresh" content="0; url=docs/index.html">'
    Path(app.outdir, "index.html").write_text(page, "utf-8")


def setup(app: Any) -> None:
    app.connect("autodoc-skip-member", _is_hidden)
    app.connect("autodoc-process-docstring", _as_markup)
    app.connect("build-finished", _add_front_door)
