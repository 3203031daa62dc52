"""The site's settings; `make docs` builds it."""

import pwsurrogate

project = "pwsurrogate"
release = pwsurrogate.__version__
html_title = f"pwsurrogate {release}"
html_theme = "furo"
html_show_copyright = False

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "literal"  # docstrings put code between single backticks
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False


def _plain_bars(app, what, name, member, options, lines):
    """In a docstring, |x| is an absolute value and not a substitution."""
    lines[:] = [line if ">>>" in line else line.replace("|", r"\|") for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", _plain_bars)
