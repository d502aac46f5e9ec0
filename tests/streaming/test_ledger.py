import numpy as np
import pytest

from neurobeat_streaming.core.chunks import BeatTimes
from neurobeat_streaming.core.ledger import MOST_CHANNELS, Ledger, StayConflictError, Tally
from tests.support.signals import levels


def enter(ledger, *chunks, simulated=False):
    return ledger.enter(list(chunks), simulated=simulated, final=False)


def icp(start_s, seconds, channel="icp"):
    return levels(channel, (10, seconds), start_s=start_s)


def test_data_for_a_passed_gap_is_late_and_data_seen_before_is_duplicate():
    ledger = Ledger("1")
    enter(ledger, icp(0, 10), icp(20, 10))
    deliveries, tallies = enter(ledger, icp(5, 30))
    assert tallies == [Tally(accepted=5, duplicate=15, late=10)]
    assert [(chunk.start_us, len(chunk)) for chunk in deliveries[0].chunks] == [(30_000_000, 5)]


def test_chunks_of_one_post_may_come_in_any_order():
    assert enter(Ledger("1"), icp(10, 5), icp(0, 10))[1] == [Tally(5, 0, 0), Tally(10, 0, 0)]


def test_an_hour_of_silence_opens_a_provisional_stay_that_takes_no_older_data():
    ledger = Ledger("1")
    (first, second), _ = enter(ledger, icp(0, 10), icp(3610, 10))
    assert (first.stay.provisional, second.stay.provisional) == (False, True)
    assert first.stay.id != second.stay.id
    assert enter(ledger, icp(0, 10, "abp")) == ([], [Tally(0, 0, 10)])


def test_a_shorter_silence_keeps_the_stay():
    assert len(enter(Ledger("1"), icp(0, 10), icp(3609, 10))[0]) == 1


def test_a_rounded_stamp_does_not_change_the_first_interval():
    ledger = Ledger("1")
    enter(ledger, BeatTimes(np.array([0, 800_400])))
    deliveries, _ = enter(ledger, BeatTimes(np.array([800_000, 1_600_250])))
    assert deliveries[0].chunks[0].times_us.tolist() == [1_600_650]


def test_simulated_and_real_data_never_share_a_stay():
    ledger = Ledger("1")
    enter(ledger, icp(0, 10))
    with pytest.raises(StayConflictError, match="holds real data"):
        enter(ledger, icp(10, 10), simulated=True)


def test_channels_are_limited():
    with pytest.raises(StayConflictError, match="64 channels"):
        enter(Ledger("1"), *(icp(0, 1, f"c{number}") for number in range(MOST_CHANNELS + 1)))
