"""Sphinx's settings."""

from pln_cl import __version__

project, author, release = "pln_cl", "The pln_cl developers", __version__
copyright = "2026, The pln_cl developers"
extensions = ["myst_parser"]
exclude_patterns = ["_build"]
html_theme = "furo"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
