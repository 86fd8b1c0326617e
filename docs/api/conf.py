"""Sphinx's settings for the API reference."""

import re

from torch_prime_sr import __version__

project, release = "torch-prime-sr", __version__
extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright = "furo", False
default_role = "literal"
add_module_names = False
python_maximum_signature_line_length = 100
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"
napoleon_use_ivar = True
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_default_options = {
    "members": True,
    # What our classes inherit from each other, and nothing of torch's or Lightning's.
    "inherited-members": "Module,Optimizer,Protocol,BaseException",
    # Methods that only this library calls.
    "exclude-members": "adopt_walkers,linearise",
}


def escape_bars(app, what, name, thing, options, lines):
    """Docstrings write |ψ|, which reStructuredText would take for a substitution."""
    lines[:] = [re.sub(r"(`[^`]*`)|\|", lambda found: found[1] or r"\|", line) for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", escape_bars)
