"""Sphinx settings."""

import trustlift

project = "trustlift"
release = trustlift.__version__
copyright = "2026, the trustlift developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
html_theme = "furo"
html_title = f"trustlift {release}"
default_role = "code"
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
