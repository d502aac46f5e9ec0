"""Where the pages' files are, and the charts as text for a page that is one file."""

import re
from importlib.metadata import distribution
from pathlib import Path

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
