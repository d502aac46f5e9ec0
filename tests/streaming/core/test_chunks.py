"""The timeline that joins chunks into continuous runs."""

import numpy as np

from neurobeat_streaming.core.chunks import Samples, Timeline


def ramp(first, stop, start_us=None):
    """Make a chunk at 250 Hz in which each value is the index of its sample."""
    return Samples("ecg", first * 4000 if start_us is None else start_us, 250, np.arange(first, stop, dtype=float))


def test_repeated_and_overlapping_chunks_give_each_sample_once():
    timeline = Timeline()
    pieces = [timeline.place(ramp(*span)) for span in [(0, 100), (0, 100), (50, 150), (10, 20), (149, 200)]]
    assert np.concatenate([piece.values for piece in pieces if piece]).tolist() == list(range(200))


def test_short_gap_is_filled_and_long_gap_starts_a_new_run():
    timeline = Timeline()
    timeline.place(ramp(0, 100))
    filled = timeline.place(ramp(103, 105))
    assert filled.first == 100
    np.testing.assert_array_equal(filled.values, [np.nan, np.nan, np.nan, 103, 104])
    restarted = timeline.place(ramp(5000, 5100))
    assert (restarted.first, restarted.origin_us) == (0, 20_000_000)


def test_drifting_clock_neither_adds_nor_drops_a_sample():
    timeline = Timeline()
    pieces = [timeline.place(ramp(250 * second, 250 * second + 250, second * 1_000_100)) for second in range(600)]
    assert np.concatenate([piece.values for piece in pieces]).tolist() == list(range(150_000))
