"""Settings for Sphinx. `make docs` builds the site."""

import sys
from pathlib import Path

import largeopt

sys.path.insert(0, str(Path(__file__).parent / "_extensions"))

project, release = "largeopt", largeopt.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "example_pages",
    "mathml",
    "public_names",
]
templates_path = ["_templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # Dashes only, since quotes around a name must stay straight.

default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_custom_sections = [("Options", "params_style"), ("Attributes", "params_style")]
napoleon_use_param = napoleon_use_rtype = False
python_maximum_signature_line_length = 1000

html_theme, html_title = "furo", "largeopt"
html_static_path, html_css_files = ["_static"], ["manual.css"]
html_math_renderer = "mathml"
html_copy_source = html_show_copyright = html_use_index = False
html_show_search_summary = False  # A browser will not fetch the summaries from local files.
copybutton_exclude = ".linenos, .gp, .go"
