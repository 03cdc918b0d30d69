"""Settings of the manual. Building it runs the tutorials, and uses the network only with DET_DOCS_DOWNLOAD=1."""

import os
from importlib.metadata import version as installed_version
from pathlib import Path

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.logging import getLogger

project = "det"
author = "The det developers"
copyright = "2026, the det developers"  # noqa: A001
release = installed_version("domain-elastic-transform")

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon", "sphinx_copybutton"]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]
templates_path = ["_templates"]
default_role = "literal"

autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_custom_sections = ["Returns"]  # ours are prose and a list of slots, which napoleon would take for types

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

html_theme = "sphinx_book_theme"
html_title = "det"
html_theme_options = {"navbar_persistent": [], "use_fullscreen_button": False}
html_static_path = ["_static"]
html_css_files = ["manual.css"]
copybutton_exclude = ".linenos, .gp, .go"

nb_execution_timeout = 600
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_show_tb = True
nb_merge_streams = True
os.environ["PYTHONWARNINGS"] = "ignore:IProgress not found"  # tqdm's advice to install widgets, in every notebook
os.environ["MPLBACKEND"] = "module://matplotlib_inline.backend_inline"  # under any other, notebooks show no picture


def _has_example_data() -> bool:
    """Look where the tests look, too, and pass what is found on to the notebooks."""
    beside = Path(os.environ.get("DET_SHARED", Path(__file__).resolve().parents[2] / "shared")) / "data" / "upstream"
    folder = os.environ.get("DET_DATA_DIR") or (beside if beside.is_dir() else None)
    if folder:
        os.environ["DET_DATA_DIR"] = str(Path(folder).expanduser().resolve())
    return bool(folder or os.environ.get("DET_DOCS_DOWNLOAD"))


nb_execution_mode = "force" if _has_example_data() else "off"
if nb_execution_mode == "off":
    getLogger(__name__).info(
        "The tutorials are NOT run, and will have no pictures: set DET_DOCS_DOWNLOAD=1 to download their data, "
        "or DET_DATA_DIR to a folder that holds it.",
        color="yellow",
    )


def _require_a_picture(_: Sphinx, page: nodes.document, name: str) -> None:
    if name.startswith("tutorials/") and nb_execution_mode != "off" and not any(page.findall(nodes.image)):
        getLogger(__name__).warning("This tutorial has no picture.", location=name)


def setup(app: Sphinx) -> None:
    """Warnings fail the build."""
    app.connect("doctree-resolved", _require_a_picture)
