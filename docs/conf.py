"""Sphinx settings. Build with ``sphinx-build -W docs docs/_build``.

The build runs the example gallery: set LOWRANK_PERRON_SMALL=1 to keep that short.
"""

import re
from pathlib import Path

import lowrank_perron

project = "lowrank_perron"
author = copyright = "The lowrank_perron developers"
release = lowrank_perron.__version__

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
default_role = "py:obj"
html_theme_options = {"page_width": "1100px", "body_max_width": "none"}

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4

autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types, in words
numpydoc_show_class_members = False  # autodoc lists them

sphinx_gallery_conf = {
    "examples_dirs": "../examples/gallery",
    "gallery_dirs": "auto_examples",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "capture_repr": (),
}

DOCS = Path(__file__).parent
OUTWARD_LINK = re.compile(r"(?<!!)\[([^\[\]]*)\]\((\.\./[^)#\s]*)[^)\s]*\)")


def adapt_link(match):
    """Adapt a link that leaves docs/, written for a reader of the checkout."""
    text, target = match[1], (DOCS / match[2]).resolve()
    gallery = (DOCS / sphinx_gallery_conf["examples_dirs"]).resolve()
    if target == gallery:
        return f"[{text}](auto_examples/index.rst)"
    if target.parent == gallery and target.suffix == ".py":
        return f"[{text}](auto_examples/{target.stem}.rst)"
    if target.is_dir() or (target.suffix == ".md" and target.exists()):
        return text  # the site has no such page; any other file becomes a download
    return match[0]


def adapt_links(app, docname, source):
    source[0] = OUTWARD_LINK.sub(adapt_link, source[0])


def setup(app):
    app.connect("source-read", adapt_links)
