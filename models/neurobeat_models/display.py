"""Display metadata: how a window measure or a channel is named, rounded and placed on pages and in reports."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ChartPlace:
    """A place in the stacked trend charts."""

    # Series with the same number share a panel. Panels are stacked in the order of their numbers.
    panel: int
    # The y-axis covers at least this range.
    range: tuple[float, float]
    # The order and the colour within the panel, from 0 to 2.
    line: int = 0


@dataclass(frozen=True)
class TilePlace:
    """A place among the current numbers on a bed's tile."""

    # Series with the same number share a cell. Cells are laid out in the order of their numbers.
    cell: int
    # The sparkline covers at least this range.
    range: tuple[float, float]


@dataclass(frozen=True)
class Display:
    """How one series is shown to people."""

    label: str
    unit: str | None = None
    # The number of decimal places.
    digits: int = 2
    # One or two plain sentences for the dashboard's help.
    help: str = ""
    chart: ChartPlace | None = None
    tile: TilePlace | None = None
    # Whether summaries include it: the handover for a channel, and the head of the report for a measure.
    summarised: bool = False
