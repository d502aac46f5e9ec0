from itertools import pairwise

import numpy as np
import pytest

from neurobeat_models import ModelError, adaptive_segments, simulate


def join_continuously(first, second):
    return np.concatenate((first, second - second[0] + first[-1]))


@pytest.mark.parametrize("change", [{"d": 0.9}, {"d": 0.3, "innovation_ms": 20}, {"d": 0.3, "phi": (0, -0.7)}], ids=str)
def test_change_point_is_found_where_the_model_changes(change):
    for seed in range(5):
        rr_ms = join_continuously(simulate(1400, d=0.3, seed=seed), simulate(1300, seed=seed + 50, **change))
        assert min(abs(segment.start - 1400) for segment in adaptive_segments(rr_ms)) <= 64


def test_series_without_a_change_point_is_seldom_cut():
    assert np.mean([len(adaptive_segments(simulate(2800, d=0.6, seed=seed))) == 1 for seed in range(20)]) >= 0.7


@pytest.mark.parametrize(("beats", "shortest", "longest"), [(512, 512, 3000), (9001, 512, 3000), (2411, 401, 802)])
def test_segments_cover_the_series_within_their_limits(beats, shortest, longest):
    segments = adaptive_segments(simulate(beats, d=0.5, u=0.2, v=0.75, seed=1), shortest=shortest, longest=longest)
    assert (segments[0].start, segments[-1].stop) == (0, beats)
    assert all(earlier.stop == later.start for earlier, later in pairwise(segments))
    assert all(shortest <= segment.stop - segment.start <= longest for segment in segments)


def test_long_constant_run_does_not_stop_the_segmentation():
    rr_ms = np.concatenate((simulate(1000, d=0.4, seed=1), np.full(7000, 800), simulate(1000, d=0.4, seed=2)))
    assert sum(len(rr_ms[segment]) for segment in adaptive_segments(rr_ms)) == 9000


def test_impossible_limits_are_refused(rr_ms):
    with pytest.raises(ValueError, match="512 and 600"):
        adaptive_segments(rr_ms, longest=600)
    with pytest.raises(ModelError, match="too short"):
        adaptive_segments(rr_ms[:500])
