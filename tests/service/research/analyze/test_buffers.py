"""What `analyze` keeps in little memory reads back exactly."""

from dataclasses import replace

import numpy as np
import pytest

from neurobeat_models import simulate
from neurobeat_service.research.analyze.buffers import BeatBuffer, MeanBuffer, pack_measures
from neurobeat_streaming.core.heart import Beats, RrWindow
from neurobeat_streaming.core.trends.grid import Mean
from neurobeat_streaming.core.window_fit import fit_window

BEATS = Beats(
    times_us=np.array([0, 800_001, 1_400_000, 2_400_000, 3_200_000, 4_000_000]),
    rr_ms=np.array([np.nan, 800.001, 800, 800, 800, 800]),
    status=np.array([1, 0, 2, 8, 0, 2], np.uint8),
    modelled_ms=np.array([np.nan, 800.001, 790, 800, 800, 810]),
)


def beat_columns(rows):
    return {name: column[rows] for name, column in vars(BEATS).items()}


@pytest.mark.parametrize("span", [(-(2**62), 2**62), (800_001, 2_400_000), (3_000_000, 9_000_000), (1, 2), (10**7, 0)])
def test_beats_of_any_span_read_back_with_their_repairs(span):
    buffer = BeatBuffer()
    buffer.add(Beats(**beat_columns(slice(3))))
    buffer.add(Beats(**beat_columns(slice(3, None))))
    np.testing.assert_equal(
        vars(buffer.between(*span)), beat_columns((BEATS.times_us >= span[0]) & (BEATS.times_us <= span[1]))
    )


def test_a_supplied_mean_stands_over_a_computed_one_in_either_order():
    buffer, computed = MeanBuffer(), Mean(channel="cpp", end_us=10, value=1.0, supplied=False)
    supplied = replace(computed, value=2.0, supplied=True)
    buffer.add(
        [computed, supplied, replace(supplied, end_us=20), replace(computed, end_us=20), replace(computed, end_us=30)]
    )
    assert buffer.table().values_by_channel()["cpp"].tolist() == [2, 2, 1]


@pytest.mark.parametrize("u", [0, 0.15])
def test_packed_measures_keep_their_values_and_types(u):
    fit = fit_window(RrWindow(0, 1, simulate(1024, d=0.6, u=u, v=5 * u, seed=3), np.zeros(1024, bool), None), "numba")
    assert repr(dict(pack_measures(fit).measures)) == repr(fit.measures)
