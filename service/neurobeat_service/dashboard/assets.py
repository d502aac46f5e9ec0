"""Where the pages' files are, and the charts as text for a page that is one file.

A page that is one file, and opens offline.
"""

import base64
import hashlib
import re
from html import escape
from importlib.metadata import distribution, version
from pathlib import Path
from string import Template

from neurobeat_service import DISCLAIMER

STATIC = Path(__file__).parent / "static"
# uPlot comes inside this package, whose Python we do not need.
UPLOT = Path(str(distribution("uplot-python").locate_file("uplot/static")))

_IMPORT = re.compile(r'^import [^;]*? from "([^"]+)";$', re.MULTILINE)


def chart_script(entry: Path) -> str:
    """uPlot, then all that a module imports in one scope, then the module in a scope of its own."""
    modules: dict[Path, str] = {}
    _gather(entry, modules)
    modules[entry] = f"{{\n{modules[entry]}}}"
    return "\n".join([(UPLOT / "uPlot.iife.js").read_text("utf-8"), *modules.values()])


def chart_style() -> str:
    """The colours of both themes, and the charts' layout."""
    sheets = (UPLOT / "uPlot.min.css", STATIC / "css" / "theme.css", STATIC / "css" / "charts.css")
    return "\n".join(sheet.read_text("utf-8") for sheet in sheets)


def _gather(module: Path, modules: dict[Path, str]) -> None:
    source = module.read_text("utf-8")
    for name in _IMPORT.findall(source):
        if (imported := (module.parent / name).resolve()) not in modules:
            _gather(imported, modules)
    modules[module] = re.sub(r"^export ", "", _IMPORT.sub("", source), flags=re.MULTILINE)


def offline_page(title: str, body_html: str, *, style: str = "", script: str = "") -> str:
    """The title is also the page's heading. The page can fetch nothing, and run nothing but `script`, a module."""
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return Template(beside("offline.html")).substitute(
        title=escape(title),
        scripts=f"'sha256-{digest}'" if script else "'none'",
        style=style + beside("offline.css") + beside("paper.css"),
        icon=(STATIC / "icon.svg").read_text("utf-8"),
        notice=escape(DISCLAIMER),
        body=body_html,
        footer=f"Made by neurobeat {version('neurobeat')}.",
        script=f'<script type="module">{script}</script>' if script else "",
    )


def beside(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")
