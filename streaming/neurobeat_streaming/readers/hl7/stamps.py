"""A message's times, in UTC."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone, tzinfo

from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.readers.clock import YEARS, epoch_us
from neurobeat_streaming.readers.hl7.message import Segment

# Some monitors leave out the point before the fraction.
_STAMP = re.compile(r"(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(?:(\d\d)[.,]?(\d{0,9}))?(Z|[+-]\d\d:?[0-5]\d)?", re.ASCII)
_FOLLOWS_US = 120 * SECOND_US
_LIVE_US = 900 * SECOND_US


@dataclass(frozen=True)
class Clock:
    """What places a time that states no offset.

    In the hour that the zone shows twice, `latest_us` (the bed's last time) and `now_us` (on a live feed) decide.
    `unstated_us` stands in where a message has no time at all.
    """

    zone: tzinfo
    latest_us: int | None = None
    now_us: int | None = None
    unstated_us: int | None = None

    def within(self, header: Segment) -> "Clock":
        """An offset in MSH-7 holds for the whole message."""
        sent = _parsed(header.components(7, 1)[0])
        if sent is None or sent.tzinfo is None:
            return self
        # The zone is the better guide where the two agree, since a block may begin before a clock change.
        agrees = sent.astimezone(self.zone).utcoffset() == sent.utcoffset()
        return Clock(self.zone if agrees else sent.tzinfo, epoch_us(sent), epoch_us(sent))

    def read(self, segment: Segment, index: int) -> int | None:
        text = segment.components(index, 1)[0].strip('"')
        if not text:
            return None
        if (moment := _parsed(text)) is None:
            raise segment.fault(index, "this is no time. Write it as 20260105080000.000+0100.")
        if moment.tzinfo:
            return epoch_us(moment)
        first_us, second_us = (epoch_us(moment.replace(tzinfo=self.zone, fold=fold)) for fold in (0, 1))
        return self._choose(first_us, second_us) if first_us < second_us else first_us

    def _choose(self, first_us: int, second_us: int) -> int:
        for guide_us, reach_us in ((self.latest_us, _FOLLOWS_US), (self.now_us, _LIVE_US)):
            for time_us in (first_us, second_us):
                if guide_us is not None and abs(time_us - guide_us) <= reach_us:
                    return time_us
        return second_us if self.latest_us is not None and first_us < self.latest_us - _LIVE_US else first_us


def states_no_zone(header: Segment) -> bool:
    sent = _parsed(header.components(7, 1)[0])
    return sent is not None and sent.tzinfo is None


def _parsed(text: str) -> datetime | None:
    if not (found := _STAMP.fullmatch(text)) or int(found[1]) not in YEARS:
        return None
    year, month, day, hour, minute, second = (int(part or 0) for part in found.groups()[:6])
    try:
        return datetime(year, month, day, hour, minute, second, int(f"{found[7] or '':0<6}"[:6]), _zone(found[8]))
    except ValueError:
        return None


def _zone(offset: str | None) -> tzinfo | None:
    if offset is None:
        return None
    size = timedelta(0) if offset == "Z" else timedelta(hours=int(offset[1:3]), minutes=int(offset[-2:]))
    return timezone(-size if offset[0] == "-" else size)
