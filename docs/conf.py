"""The manual as a site: sphinx-build -W docs build/site"""

from typing import Any

from sphinx.addnodes import pending_xref

import ringpass

project = "ringpass"
release = ringpass.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "code"

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_mock_imports = ["jax", "torch"]
autodoc_typehints = "none"  # the docstrings give types and shapes
napoleon_custom_sections = [("Attributes", "params_style")]  # allows several names on a line
strip_signature_backslash = True  # keeps the underscore that ends a fitted attribute
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"ringpass {release}"
html_show_copyright = False
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}  # for lines of 100


def unlink_shapes(app: Any, doctree: Any) -> None:
    """The words of "shape (n, d)" are not the attributes of those names."""
    for node in list(doctree.findall(pending_xref)):
        if len(node["reftarget"]) == 1 or node["reftarget"] == "shape":
            node.replace_self(node.children)


def skip_generated(app: Any, kind: str, name: str, *_: Any) -> bool | None:
    """scikit-learn adds methods whose docstrings link into its own manual."""
    return name.endswith("_request") or None


def setup(app: Any) -> None:
    app.connect("doctree-read", unlink_shapes)
    app.connect("autodoc-skip-member", skip_generated)
