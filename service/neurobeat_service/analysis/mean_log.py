"""A recording's 10 s means, at 16 bytes each."""

from array import array
from collections import defaultdict
from collections.abc import Iterable

from neurobeat_service.exporting.columns import USUAL_CHANNELS
from neurobeat_service.thinning import TrendTable
from neurobeat_streaming.core.trends.grid import Mean


class MeanLog:
    def __init__(self) -> None:
        self._channels = dict.fromkeys(USUAL_CHANNELS)
        self._times_us: dict[tuple[str, bool], array[int]] = defaultdict(lambda: array("q"))
        self._values: dict[tuple[str, bool], array[float]] = defaultdict(lambda: array("d"))

    def add(self, means: Iterable[Mean]) -> None:
        for mean in means:
            self._channels[mean.channel] = None
            self._times_us[mean.channel, mean.supplied].append(mean.end_us)
            self._values[mean.channel, mean.supplied].append(mean.value)

    def table(self) -> TrendTable:
        """Where a time comes twice, the last supplied value stands, or else the first computed one."""
        times_us, values = self._times_us, self._values
        return TrendTable.of(
            {
                name: (
                    times_us[name, False][::-1] + times_us[name, True],
                    values[name, False][::-1] + values[name, True],
                )
                for name in self._channels
            }
        )
