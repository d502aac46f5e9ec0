"""The lows and highs of every current stay's last hours, in equal bins."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sqlalchemy import Connection, func, literal, select

from neurobeat_service.store import points
from neurobeat_service.store.tables import CURRENT, blocks, stays, windows
from neurobeat_service.store.tables import points as rows
from neurobeat_streaming.core.chunks import Floats

CHANNELS = ("icp", "cpp", "hr", "prx")
MEASURES = ("d", "u_plus_v", "lfn", "hfn")
_CURRENT = select(stays.c.id).where(CURRENT)


@dataclass
class Outlines:
    """`found` has, by stay and name, a row of lows and a row of highs, with NaN in an empty bin."""

    start_us: int
    bin_us: int
    bins: int
    found: dict[str, dict[str, Floats]] = field(default_factory=dict)

    @property
    def end_us(self) -> int:
        return self.start_us + self.bins * self.bin_us

    def read(self, connection: Connection) -> None:
        # Rows before blocks, since a row may be packed meanwhile.
        for stay, name, *binned in connection.execute(
            self._binned(rows.c.time_us, [rows.c.stay, rows.c.series], [rows.c.value]).where(
                rows.c.series.in_(CHANNELS)
            )
        ):
            self._add(stay, name, *binned)
        self._read_blocks(connection)
        measures = [windows.c[name] for name in MEASURES]
        for stay, at, *extremes in connection.execute(
            self._binned(windows.c.end_us, [windows.c.stay], measures).where(windows.c.valid)
        ):
            for name, low, high in zip(MEASURES, extremes[::2], extremes[1::2], strict=True):
                self._add(stay, name, at, low, high)

    def _binned(self, time_us: Any, keys: Sequence[Any], values: Sequence[Any]) -> Any:
        at = ((time_us - literal(self.start_us, time_us.type)) // self.bin_us).label("bin")
        extremes = [extreme(value) for value in values for extreme in (func.min, func.max)]
        within = keys[0].in_(_CURRENT), time_us >= self.start_us, time_us < self.end_us
        return select(*keys, at, *extremes).where(*within).group_by(*keys, "bin")

    def _read_blocks(self, connection: Connection) -> None:
        within = blocks.c.start_us.between(self.start_us - points.BLOCK_US, self.end_us)
        query = select(blocks).where(blocks.c.stay.in_(_CURRENT), blocks.c.series.in_(CHANNELS), within)
        for row in connection.execute(query):
            block = points.of_blocks([(row.start_us, row.points)])
            block = block[(block.times_us >= self.start_us) & (block.times_us < self.end_us)]
            lows, highs = self._of(row.stay, row.series)
            np.fmin.at(lows, at := (block.times_us - self.start_us) // self.bin_us, block.values)
            np.fmax.at(highs, at, block.values)

    def _add(self, stay: str, name: str, at: int, low: float | None, high: float | None) -> None:
        outline = self._of(stay, name)
        outline[0, at], outline[1, at] = low, high

    def _of(self, stay: str, name: str) -> Floats:
        if name not in (own := self.found.setdefault(stay, {})):
            own[name] = np.full((2, self.bins), np.nan)
        return own[name]
