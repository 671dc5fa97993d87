"""Sphinx's settings. The site needs no network, neither to be built nor to be read."""

import re

import dolfinx_bspde

project, release = "dolfinx_bspde", dolfinx_bspde.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"
html_theme, html_title = "furo", project
html_show_copyright = html_copy_source = False


def link_to_front_page(app, name, source):
    source[0] = re.sub(r"\(\.\./README\.md", "(index.md", source[0])


def setup(app):
    app.connect("source-read", link_to_front_page)
