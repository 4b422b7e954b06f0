"""Sphinx's settings. The source folder is the top of the repository, so that links are the same as on GitHub."""

import os
import re
import sys
from pathlib import Path

import isp_keras

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")  # The reference of `models` imports TensorFlow.
sys.path.insert(0, str(Path(__file__).parent))  # For command_line.py.

project = "isp_keras"
release = isp_keras.__version__

extensions = [
    "myst_nb",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.viewcode",
    "sphinx_external_toc",
    "sphinxarg.ext",
    "sphinxcontrib.katex",
]
include_patterns = ["README.md", "docs/**", "notebooks/*.ipynb"]
external_toc_path = "docs/_toc.yml"
smartquotes = False  # It would turn the two hyphens of a flag into a dash.

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # The notebooks are stored with their output.

default_role = "code"
add_module_names = False
autodoc_typehints = "none"  # The docstrings give types with shapes and units.
autodoc_member_order = "bysource"
autosummary_generate = False
numpydoc_show_class_members = False  # The pages in api/ name the members that are public.
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"isp_keras {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = ["_static"]
# The browser draws MathML itself, so the site needs no fonts or scripts from the network.
katex_options = "output: 'mathml'"
katex_css_path = "manual.css"


def link_pages(app, what, name, item, options, lines):
    """Turn a docstring's mention of a page, such as docs/formats.md, into a link."""
    lines[:] = [re.sub(r"\b(docs/[\w/-]+)\.md\b", r":doc:`/\1`", line) for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", link_pages)
