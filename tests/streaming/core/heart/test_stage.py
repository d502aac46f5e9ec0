from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from neurobeat_streaming.core import codec
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.heart import Heart, detect_beats
from neurobeat_streaming.core.heart.detector import QrsDetector
from neurobeat_streaming.core.heart.types import TIME_US
from tests.streaming.core.heart.signals import (
    CHEST,
    SMALL_WINDOWS,
    Result,
    cut,
    draw,
    each_second,
    errors_ms,
    lead,
    run,
    sinus_beats_s,
    span,
    supplied,
)

LIVE_US = 1_800_000_000_123_457


def eventful(start_us=0):
    """Leads at two rates with ectopy, noise, gaps and a late start, and supplied beats that come and go."""
    beats_s = sinus_beats_s(300, bpm=90)
    beats_s[20::37] -= 0.2
    beats_s = np.delete(beats_s, [50, 130])
    limb, chest = draw(beats_s, 300), draw(beats_s, 300, 360.0, CHEST, seed=1)
    limb[span(60, 66)] += np.random.default_rng(0).standard_normal(1500)
    limb[span(100, 107)], chest[span(98, 105, 360)] = 0, np.nan
    limb, chest = lead(limb, "ecg_ii", start_us), lead(chest, "ecg_v", start_us, 360.0)
    given_s = beats_s[((beats_s > 200) & (beats_s < 230)) | ((beats_s > 260) & (beats_s < 270))] + 0.01
    limbs = [limb.cut(0, 35_000), limb.cut(40_000)]
    return [*limbs, chest.cut(7200, 18_000), chest.cut(20_520, 50_400), chest.cut(63_000), supplied(given_s, start_us)]


EVENTFUL = eventful()


@pytest.fixture(scope="module")
def whole():
    result = run(EVENTFUL, settings=SMALL_WINDOWS)
    assert len(result.windows) > 30
    assert {"normal", "ectopic", "missed", "poor_signal", "first"} <= set(result.status)
    return result.fingerprint()


def reloaded(heart):
    return codec.load(codec.dump(heart))


@settings(max_examples=40)
@given(st.lists(st.integers(0, 300 * SECOND_US), max_size=60).map(sorted), st.booleans())
def test_the_cut_into_chunks_and_saving_change_nothing(whole, edges_us, saves):
    result = run(*cut(EVENTFUL, edges_us), settings=SMALL_WINDOWS, between=reloaded if saves else lambda heart: heart)
    assert result.fingerprint() == whole


def test_saving_after_every_second_changes_nothing(whole):
    assert run(*each_second(EVENTFUL), settings=SMALL_WINDOWS, between=reloaded).fingerprint() == whole


def test_single_samples_change_nothing(whole):
    edges_us = [*range(0, 8 * SECOND_US, 4000), *range(96 * SECOND_US, 110 * SECOND_US, 4000)]
    assert run(*cut(EVENTFUL, edges_us), settings=SMALL_WINDOWS).fingerprint() == whole


@pytest.mark.parametrize("start_us", [1, LIVE_US, -LIVE_US])
def test_the_start_time_only_shifts_the_times(whole, start_us):
    assert run(*each_second(eventful(start_us)), settings=SMALL_WINDOWS).fingerprint(start_us) == whole


def test_repeated_chunks_change_nothing(whole):
    twice = [chunks for chunks in each_second(EVENTFUL) for _ in range(2)]
    assert run(*twice, settings=SMALL_WINDOWS).fingerprint() == whole


def test_hours_in_one_chunk_equal_minutes_in_many():
    chunks = [lead(np.tile(draw(sinus_beats_s(60), 60), 120))]
    minutes = cut(chunks, range(0, 7200 * SECOND_US, 61 * SECOND_US))
    assert run(chunks).fingerprint() == run(*minutes).fingerprint()


@pytest.mark.parametrize("late", [0, 1])
@pytest.mark.parametrize(("post_s", "lag_posts"), [(1, 0), (1, 4), (2, 1)])
def test_leads_may_come_in_their_own_posts_seconds_apart(late, post_s, lag_posts):
    beats_s = sinus_beats_s(60)
    leads = [lead(draw(beats_s, 60), "ecg_ii"), lead(draw(beats_s, 60, waves=CHEST, seed=1), "ecg_v")]
    edges_us = range(post_s * SECOND_US, 60 * SECOND_US, post_s * SECOND_US)
    prompt, delayed = cut([leads[1 - late]], edges_us), cut([leads[late]], edges_us)
    posts = [post for pair in zip(prompt + [[]] * lag_posts, [[]] * lag_posts + delayed, strict=True) for post in pair]
    assert run(*posts).fingerprint() == run(leads).fingerprint()


def test_a_lead_that_stops_holds_nothing_up():
    beats_s = sinus_beats_s(60)
    leads = [lead(draw(beats_s, 60), "ecg_ii"), lead(draw(beats_s, 60, waves=CHEST)[span(0, 20)], "ecg_v")]
    result = run(*each_second(leads))
    assert result.outputs[29].decided_us > 24 * SECOND_US
    assert set(result.status[1:]) == {"normal"}
    assert errors_ms(result.times_s, beats_s).std() < 0.2


def test_no_beat_comes_before_a_time_given_as_decided():
    outputs = run(*each_second(EVENTFUL)).outputs
    times_us = np.concatenate([output.beats.times_us for output in outputs])
    assert np.all(np.diff(times_us) > 0)
    for earlier, later in pairwise(outputs):
        assert later.decided_us >= earlier.decided_us
        assert np.all(later.beats.times_us >= earlier.decided_us)


@pytest.mark.parametrize("bpm", [30, 72, 250])
def test_each_beat_is_decided_within_three_seconds(bpm):
    detector, delays_s = QrsDetector(), []
    for (chunk,) in cut([lead(draw(sinus_beats_s(30, bpm), 30))], range(40_000, 30 * SECOND_US, 40_000)):
        times_us = detector.push([chunk]).annotations[:, TIME_US]
        delays_s += list((chunk.end_us - times_us[times_us > 3 * SECOND_US]) / SECOND_US)
    assert len(delays_s) > 10
    assert max(delays_s) <= 3


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_time_is_decided_through_flat_and_missing_signal(value):
    ecg = draw(sinus_beats_s(10), 60)
    ecg[span(10, 60)] = value
    for second, output in enumerate(run(*each_second([lead(ecg)])).outputs[20:-1], 21):
        assert output.decided_us > (second - 3.5) * SECOND_US


def test_the_stage_and_detect_beats_are_the_same_code():
    ecg = draw(sinus_beats_s(60), 60)
    np.testing.assert_array_equal(run([lead(ecg)]).times_s, detect_beats(ecg, 250))


def test_the_window_goes_on_after_finish():
    beats_s = sinus_beats_s(120)
    ecg, heart, outputs = lead(draw(beats_s, 120)), Heart(SMALL_WINDOWS), []
    for chunks in cut([ecg], [round((beats_s[k] + 0.4) * SECOND_US) for k in (20, 50, 90)]):
        outputs += [heart.push(chunks), heart.finish(), heart.finish()]
    result = Result(heart, outputs)
    assert errors_ms(result.times_s, beats_s).std() < 0.2
    assert len(result.windows) == len(run([ecg], settings=SMALL_WINDOWS).windows)


def test_a_gap_of_a_year_is_crossed_and_counted():
    ecg, year_s = draw(sinus_beats_s(60), 60), 365 * 86400
    result = run([lead(ecg)], [lead(ecg, start_us=year_s * SECOND_US)])
    assert errors_ms(result.times_s - year_s, sinus_beats_s(60), after_s=1).std() < 0.2
    assert result.heart.usage_s["missing"] == pytest.approx(year_s - 60, abs=3)


def test_saved_state_is_small_and_does_not_grow():
    beats_s = np.arange(0.4, 600, 0.75) + 0.02 * np.sin(np.arange(800))
    ecg, heart, sizes = draw(beats_s, 600, 500.0), Heart(), []
    for step in range(12):
        heart.push([lead(ecg, name, step * 600 * SECOND_US, 500.0) for name in ("ecg_ii", "ecg_v")])
        sizes.append(len(codec.dump(heart)))
    assert max(sizes[6:]) < min(sizes[5] + 1000, 50_000)


def test_supplied_beats_are_used_while_they_come():
    beats_s = sinus_beats_s(90)
    given = (beats_s > 30) & (beats_s < 60)
    result = run(*each_second([lead(draw(beats_s, 90)), supplied(beats_s[given] + 0.03)]))
    errors = errors_ms(result.times_s, beats_s)
    np.testing.assert_allclose(errors, 30 * given, atol=1)
    measured = np.isfinite(result.rr_ms[1:])
    assert np.count_nonzero(~measured) == 2
    np.testing.assert_allclose(result.rr_ms[1:][measured], 1000 * np.diff(beats_s)[measured], atol=1)
