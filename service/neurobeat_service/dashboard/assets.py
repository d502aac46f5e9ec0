"""Where the pages' files are."""

from importlib.metadata import distribution
from pathlib import Path

STATIC = Path(__file__).parent / "static"
# uPlot comes inside this package, whose Python we do not need.
UPLOT = Path(str(distribution("uplot-python").locate_file("uplot/static")))
