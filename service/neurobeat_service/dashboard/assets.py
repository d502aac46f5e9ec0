"""Static assets of the dashboard, and their bundling into one HTML file that opens offline."""

import base64
import hashlib
import re
from html import escape
from importlib.metadata import distribution, version
from pathlib import Path
from string import Template

from neurobeat_service import DISCLAIMER
from neurobeat_service.dashboard.catalogue import CATALOGUE_PATH, catalogue_script

STATIC = Path(__file__).parent / "static"
# The package uplot-python is installed only for its copy of uPlot's JavaScript and CSS.
UPLOT = Path(str(distribution("uplot-python").locate_file("uplot/static")))

_IMPORT = re.compile(r'^import [^;]*? from "([^"]+)";$', re.MULTILINE)


def chart_script(entry: Path) -> str:
    """Bundle a JavaScript module: uPlot, then all its imports in one scope, then the module in a scope of its own."""
    modules: dict[Path, str] = {}
    _collect_modules(entry, modules)
    modules[entry] = f"{{\n{modules[entry]}}}"
    return "\n".join([(UPLOT / "uPlot.iife.js").read_text("utf-8"), *modules.values()])


def chart_style() -> str:
    """Return the CSS for the charts, with the colours of both themes."""
    sheets = (UPLOT / "uPlot.min.css", STATIC / "css" / "theme.css", STATIC / "css" / "charts.css")
    return "\n".join(sheet.read_text("utf-8") for sheet in sheets)


def _collect_modules(module: Path, modules: dict[Path, str]) -> None:
    """Add a module to `modules` after those that it imports, without its import statements and export keywords."""
    source = catalogue_script() if module == (STATIC / CATALOGUE_PATH).resolve() else module.read_text("utf-8")
    for name in _IMPORT.findall(source):
        if (imported := (module.parent / name).resolve()) not in modules:
            _collect_modules(imported, modules)
    modules[module] = re.sub(r"^export ", "", _IMPORT.sub("", source), flags=re.MULTILINE)


def offline_page(title: str, body_html: str, *, style: str = "", script: str = "") -> str:
    """Return a self-contained HTML page, whose title is also its heading.

    The page can fetch nothing. It can run only `script`, which is a JavaScript module.
    """
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return Template(read_asset("offline.html")).substitute(
        title=escape(title),
        scripts=f"'sha256-{digest}'" if script else "'none'",
        style=style + read_asset("offline.css") + read_asset("paper.css"),
        icon=(STATIC / "icon.svg").read_text("utf-8"),
        notice=escape(DISCLAIMER),
        body=body_html,
        footer=f"Made by neurobeat {version('neurobeat')}.",
        script=f'<script type="module">{script}</script>' if script else "",
    )


def read_asset(name: str) -> str:
    """Read a text file from this package's folder."""
    return Path(__file__).with_name(name).read_text(encoding="utf-8")
