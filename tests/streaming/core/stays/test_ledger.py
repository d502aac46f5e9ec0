"""The ledger: which stay each chunk belongs to, and which data is accepted, duplicate or late."""

import numpy as np
import pytest

from neurobeat_streaming.core.chunks import BeatTimes
from neurobeat_streaming.core.stays.ledger import MAX_CHANNELS, IngestCounts, Ledger
from neurobeat_streaming.core.stays.stay import StayConflictError
from tests.support.signals import levels

NOW_US = 10**12


def ingest_chunks(ledger, *chunks, simulated=False):
    """Empty the ledger's outbox, ingest the chunks, and return their counts."""
    ledger.outbox = []
    return ledger.ingest(list(chunks), NOW_US, simulated=simulated, final=False)


def queued_chunks(ledger):
    """Return the start in seconds and the length of each chunk in the outbox, by stay."""
    return {
        item.stay.id: [(chunk.start_us / 1e6, len(chunk)) for chunk in item.chunks]
        for item in ledger.outbox
        if item.chunks
    }


def icp(start_s, seconds, channel="icp"):
    return levels(channel, (10, seconds), start_s=start_s)


def test_data_for_a_passed_gap_is_late_and_data_seen_before_is_duplicate():
    ledger = Ledger("1")
    ingest_chunks(ledger, icp(0, 10), icp(20, 10))
    assert ingest_chunks(ledger, icp(5, 30)) == [IngestCounts(accepted=5, duplicate=15, late=10)]
    assert queued_chunks(ledger) == {ledger.stay.id: [(30, 5)]}


def test_leads_may_take_turns_but_one_that_is_far_behind_is_late():
    ledger = Ledger("1")
    counts = [
        ingest_chunks(ledger, icp(start_s, 60, lead))[0]
        for start_s, lead in [(0, "ecg_ii"), (0, "ecg_v"), (60, "ecg_ii"), (0, "ecg_i")]
    ]
    assert counts == [IngestCounts(60), IngestCounts(60), IngestCounts(60), IngestCounts(accepted=5, late=55)]


def test_chunks_of_one_post_may_come_in_any_order():
    assert ingest_chunks(Ledger("1"), icp(10, 5), icp(0, 10)) == [IngestCounts(5), IngestCounts(10)]


def test_an_hour_of_silence_opens_a_provisional_stay_and_older_data_goes_to_the_one_before():
    ledger = Ledger("1")
    ingest_chunks(ledger, icp(0, 10))
    first = ledger.stay
    ingest_chunks(ledger, icp(3610, 10))
    assert (first.follows, ledger.stay.follows) == (None, first.id)
    ingest_chunks(ledger, icp(0, 10, "abp"))
    assert queued_chunks(ledger) == {first.id: [(0, 10)]}


def test_thresholds_do_not_pass_to_a_provisional_stay_until_it_is_joined():
    ledger = Ledger("1", thresholds={"icp_high_mmhg": 35})
    ingest_chunks(ledger, icp(0, 10), icp(3610, 10))
    assert [item.stay.thresholds for item in ledger.outbox] == [{"icp_high_mmhg": 35}, {}]
    ledger.restore_thresholds(ledger.stay.id)
    assert ledger.thresholds == {"icp_high_mmhg": 35}


def test_an_export_from_days_ago_is_not_todays_patients():
    ledger = Ledger("1")
    ingest_chunks(ledger, icp(300_000, 10, "abp"))
    assert ingest_chunks(ledger, icp(0, 10)) == [IngestCounts(late=10)]


def test_a_shorter_silence_keeps_the_stay():
    ledger = Ledger("1")
    ingest_chunks(ledger, icp(0, 10), icp(3609, 10))
    assert len(queued_chunks(ledger)) == 1


def test_an_export_that_spans_two_patients_is_split_at_their_times():
    ledger = Ledger("1")
    first = ledger.admit(100 * 10**6, NOW_US)
    ledger.discharge(200 * 10**6, NOW_US)
    second = ledger.admit(300 * 10**6, NOW_US)
    assert ingest_chunks(ledger, icp(0, 400)) == [IngestCounts(accepted=200, late=200)]
    assert queued_chunks(ledger) == {first.id: [(100, 100)], second.id: [(300, 100)]}


def test_a_late_export_opens_no_stay_but_new_data_for_an_empty_bed_does():
    ledger = Ledger("1")
    ingest_chunks(ledger, icp(0, 10))
    ledger.discharge(200 * 10**6, NOW_US)
    assert (ingest_chunks(ledger, icp(10, 190)), ledger.stay) == ([IngestCounts(190)], None)
    ingest_chunks(ledger, icp(200, 10))
    assert (ledger.stay.start_us, ledger.stay.follows) == (200 * 10**6, None)


def test_a_stay_cannot_end_before_data_that_it_holds():
    ledger = Ledger("1")
    ingest_chunks(ledger, icp(0, 100))
    with pytest.raises(StayConflictError, match="later time"):
        ledger.discharge(50 * 10**6, NOW_US)


def test_a_patient_admitted_long_before_the_first_data_keeps_the_stay():
    ledger = Ledger("1")
    admitted = ledger.admit(0, NOW_US)
    ingest_chunks(ledger, icp(9000, 10))
    assert ledger.stay.id == admitted.id


def test_the_ledger_stays_small_and_has_old_monitors_forgotten():
    ledger = Ledger("1")
    ingest_chunks(ledger, *(icp(4000 * number, 10) for number in range(10)))
    assert (len(ledger.occupancies), sum(item.forget for item in ledger.outbox)) == (3, 7)


def test_a_rounded_stamp_does_not_change_the_first_interval():
    ledger = Ledger("1")
    ingest_chunks(ledger, BeatTimes(np.array([0, 800_400])))
    ingest_chunks(ledger, BeatTimes(np.array([800_000, 1_600_250])))
    assert ledger.outbox[0].chunks[0].times_us.tolist() == [1_600_650]


def test_simulated_and_real_data_never_share_a_stay():
    ledger = Ledger("1")
    ingest_chunks(ledger, icp(0, 10))
    with pytest.raises(StayConflictError, match="holds real data"):
        ingest_chunks(ledger, icp(10, 10), simulated=True)


def test_channels_are_limited():
    with pytest.raises(StayConflictError, match="64 channels"):
        ingest_chunks(Ledger("1"), *(icp(0, 1, f"c{number}") for number in range(MAX_CHANNELS + 1)))
