"""Sphinx's settings. `make docs` builds the site in build/docs."""

from docutils import nodes
from latex2mathml.converter import convert

from fenics_ldt import __version__

project, release = "fenics_ldt", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 3
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The docstrings name the types in a user's words.
napoleon_google_docstring = napoleon_use_rtype = False
napoleon_use_ivar = True
html_theme, html_title = "furo", project
html_show_copyright = False
html_math_renderer = "mathml"  # Browsers draw it themselves, so the site works on a machine without the web.


def _mathml(translator, node):
    is_block = isinstance(node, nodes.math_block)
    markup = convert(node.astext(), display="block" if is_block else "inline")
    translator.body.append(f"<p>{markup}</p>" if is_block else markup)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_mathml, None), (_mathml, None))
