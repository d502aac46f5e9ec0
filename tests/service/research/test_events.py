from types import SimpleNamespace

import pytest

from neurobeat_service.errors import UserError
from neurobeat_service.research.events import parse_events
from neurobeat_service.settings import Settings

EIGHT_UTC_US = 1_767_600_000 * 10**6  # On 5 January 2026.


def parsed(text, has_clock=True):
    recording = SimpleNamespace(start_us=EIGHT_UTC_US, duration_us=86_400 * 10**6, has_clock=has_clock)
    (event,) = parse_events([text], recording, Settings(timezone="America/New_York").read_options())
    return event.kind, (event.start_us - EIGHT_UTC_US) / 10**6


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("craniectomy=2h30m", ("craniectomy", 9000)),
        ("Decompressive craniectomy = 1d 1.5h", ("craniectomy", 91_800)),
        ("Zero-flow=900s", ("zero_flow", 900)),
        ("mannitol=-10min", ("mannitol", -600)),
        ("suction=2026-01-05T09:00Z", ("suction", 3600)),
        ("suction=2026-01-05 04:00", ("suction", 3600)),
    ],
)
def test_an_event_is_placed_by_elapsed_time_or_by_the_clock(text, expected):
    assert parsed(text) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2h", "needs a kind"),
        ("craniectomy=", "not the time"),
        ("craniectomy=90", "not the time"),
        ("craniectomy=2026-01-05", "not the time"),
        ("craniectomy=2062-01-05T08:00Z", "over a year"),
    ],
)
def test_an_unclear_event_is_refused(text, cause):
    with pytest.raises(UserError, match=cause):
        parsed(text)


def test_a_clock_time_is_refused_for_a_recording_with_no_clock():
    with pytest.raises(UserError, match="no clock"):
        parsed("craniectomy=2026-01-05T09:00Z", has_clock=False)
