"""Sphinx settings. The modules in ``_site/`` make the site from pages in plain Markdown."""

import sys
from pathlib import Path

import msmodels

sys.path.insert(0, str(Path(__file__).parent))

project = "msmodels"
copyright = "the msmodels developers"
release = msmodels.__version__

extensions = [
    "myst_nb",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_copybutton",
    "_site.examples",
    "_site.gallery",
    "_site.reference",
]
exclude_patterns = ["_build"]
default_role = "py:obj"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

nb_execution_mode = "force"
nb_execution_excludepatterns = ["*.ipynb"]  # their stored outputs come from the real data
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_show_tb = True
nb_execution_timeout = 300
nb_merge_streams = True

add_module_names = False
autodoc_typehints = "none"
autosummary_generate = False
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"msmodels {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_copy_source = False
copybutton_exclude = ".linenos, .gp, .go"
copybutton_selector = "div:not(.output) > div.highlight pre"
