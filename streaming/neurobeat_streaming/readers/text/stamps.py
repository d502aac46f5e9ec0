"""Reads a column of clock times: ISO 8601 dates, or times of day."""

import re
from datetime import datetime

from neurobeat_streaming.readers.clock import YEARS
from neurobeat_streaming.readers.options import ReadOptions, zone_of

_DAY_S = 86_400
_TIME = re.compile(r"(?:(\d{1,3}):)?(\d\d?):(\d\d(?:[.,]\d+)?)", re.ASCII)


def is_time_of_day(cell: str) -> bool:
    return bool(_TIME.fullmatch(cell))


def dated(cell: str) -> datetime | None:
    try:
        moment = datetime.fromisoformat(cell.replace("/", "-")) if ":" in cell else None
    except ValueError:
        return None
    return moment if moment and moment.year in YEARS else None


class Stamps:
    """Turns one stamp after another into seconds that rise through midnight and through a clock change."""

    def __init__(self, options: ReadOptions) -> None:
        self._zone = zone_of(options)
        self._latest_s = -float("inf")
        self._days = 0

    def seconds(self, cell: str) -> float | None:
        if match := _TIME.fullmatch(cell):
            time_s = 3600 * int(match[1] or 0) + 60 * int(match[2]) + float(match[3].replace(",", "."))
            self._days += time_s + self._days * _DAY_S < self._latest_s - _DAY_S / 2
            self._latest_s = time_s + self._days * _DAY_S
        elif moment := dated(cell):
            first, second = (moment.replace(tzinfo=moment.tzinfo or self._zone, fold=fold) for fold in (0, 1))
            # An hour that the clock shows twice is the second one once the times have stepped back.
            self._latest_s = (second if first.timestamp() < self._latest_s - 60 else first).timestamp()
        else:
            return None
        return self._latest_s
