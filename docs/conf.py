"""Sphinx settings. The project's root is the source folder, so the cards and notebooks are pages."""

project = "bayes_dcdp"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = [
    "README.md",
    "CHANGELOG.md",
    "CONTRIBUTING.md",
    "docs/*.md",
    "models/*/README.md",
    "notebooks/*.ipynb",
]
html_theme, html_title, html_show_copyright = "furo", project, False
default_role = "literal"
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
nb_execution_mode = "off"
autodoc_member_order, autodoc_typehints = "bysource", "none"
napoleon_use_ivar = True
