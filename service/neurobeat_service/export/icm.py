"""The ICM+ text format, and the local times that ICM+ uses in both text and HDF5.

An ICM+ text file is one table of trends. Its first column is the local time as a serial day, as in a spreadsheet.
"""

from collections.abc import Iterable
from datetime import tzinfo

import numpy as np

from neurobeat_service.settings import DecimalMark
from neurobeat_service.times import to_datetime
from neurobeat_service.trend_table import TrendTable, nan_to_none
from neurobeat_streaming.core.chunks import DAY_US, Floats, Times
from neurobeat_streaming.core.trends import trend_unit
from neurobeat_streaming.readers.timezones import EXCEL_SERIAL_1970


def header_line(channels: Iterable[str], decimal: DecimalMark) -> bytes:
    """Format the header, such as `DateTime,icp[mmHg],prx`."""
    return _join_cells(["DateTime", *map(_column_label, channels)], decimal)


def data_lines(trends: TrendTable, zone: tzinfo, decimal: DecimalMark) -> list[bytes]:
    """Format a line for each row of trends. A missing value is an empty cell."""
    lines = []
    for day, row in zip(serial_days(trends.times_us, zone).tolist(), trends.values, strict=True):
        cells = ["" if value is None else repr(value) for value in nan_to_none(row)]
        lines.append(_join_cells([f"{day:.10f}", *cells], decimal))
    return lines


def local_times_us(times_us: Times, zone: tzinfo) -> Times:
    """Convert UTC times to local times, by adding the zone's offset at each time."""
    offsets = [to_datetime(time_us).astimezone(zone).utcoffset() for time_us in times_us.tolist()]
    return times_us + np.array(offsets, "timedelta64[us]").astype(np.int64)


def serial_days(times_us: Times, zone: tzinfo) -> Floats:
    """Convert UTC times to serial days: days since 1899-12-30 in local time."""
    return local_times_us(times_us, zone) / DAY_US + EXCEL_SERIAL_1970


def _column_label(channel: str) -> str:
    unit = trend_unit(channel)
    if not unit:
        return channel
    # ASCII reads the same in every encoding that a site's tools may assume.
    return f"{channel}[{unit}]".replace("·", "*")


def _join_cells(cells: list[str], decimal: DecimalMark) -> bytes:
    """Join cells into a line. With a decimal comma, the delimiter is a semicolon."""
    line = ";".join(cells).replace(".", ",") if decimal == "comma" else ",".join(cells)
    return f"{line}\r\n".encode()
