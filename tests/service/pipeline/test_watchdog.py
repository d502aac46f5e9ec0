"""The alerts on stalled and lagging feeds."""

import pytest

from neurobeat_service.pipeline.watchdog import feed_alerts
from neurobeat_streaming.core.alerts.thresholds import DEFAULT_THRESHOLDS
from neurobeat_streaming.core.stays.ledger import Ledger
from tests.support.signals import levels


@pytest.mark.parametrize(
    ("posts", "final", "now_s", "expected"),
    [
        ([(10_000, 0), (10_070, 0)], False, 10_100, []),
        ([(10_000, 0), (10_070, 0)], False, 10_190, ["feed_stalled"]),
        ([(10_000, 0), (10_070, 0)], True, 10_190, []),
        ([(10_000, 3600), (10_070, 3600)], False, 10_100, ["feed_lagging"]),
        ([(10_000, 3600), (10_005, 3000)], False, 10_100, []),
        ([(10_000, 600), (10_070, 600)], False, 10_100, []),
    ],
)
def test_a_feed_is_stalled_or_lagging_by_the_wall_clock(posts, final, now_s, expected):
    ledger = Ledger("1")
    for posted_s, lag_s in posts:
        ledger.ingest(
            [levels("icp", (10, 1), start_s=posted_s - lag_s)], posted_s * 10**6, simulated=False, final=final
        )
    assert [alert.kind for alert in feed_alerts(ledger, DEFAULT_THRESHOLDS, 0, set(), now_s * 10**6)] == expected


def alert_kinds(ledger, now_s):
    return [alert.kind for alert in feed_alerts(ledger, DEFAULT_THRESHOLDS, 0, set(), now_s * 10**6)]


def test_a_feed_stamped_before_the_admission_is_lagging():
    ledger = Ledger("1")
    ledger.admit(None, 10_000 * 10**6)
    for posted_s in (10_000, 10_070):
        ledger.ingest([levels("icp", (50, 1), start_s=posted_s - 3600)], posted_s * 10**6, simulated=False, final=False)
    assert alert_kinds(ledger, 10_080) == ["feed_lagging"]


def test_a_new_bed_that_never_sends_is_stalled():
    old, new = Ledger("1"), Ledger("2")
    old.ingest([levels("icp", (10, 1), start_s=10_000)], 10_001 * 10**6, simulated=False, final=False)
    new.move_in(old, None, 10_002 * 10**6)
    assert alert_kinds(new, 10_200) == ["feed_stalled"]
