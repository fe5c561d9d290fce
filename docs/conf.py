"""Sphinx's settings. Build with ``sphinx-build -W docs build/site``."""

import sb3_sgmm

project = "sb3-sgmm"
release = sb3_sgmm.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.viewcode"]

# The pages link to headings as GitHub does, so that they can be read there too.
myst_heading_anchors = 3
autodoc_member_order = "bysource"
# Gymnasium's docstrings are in a style that Sphinx cannot read without an extension.
autodoc_inherit_docstrings = False
autodoc_typehints = "none"
maximum_signature_line_length = 100
toc_object_entries_show_parents = "hide"
viewcode_follow_imported_members = True

html_theme = "furo"
html_title = project
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["site.css"]
