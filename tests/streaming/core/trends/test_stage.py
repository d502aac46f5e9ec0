import functools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from benchmarks.channels_records import no_beats
from benchmarks.channels_simulated import pressure_feed, supplied_feed
from neurobeat_streaming.core.chunks import SECOND_US, Samples
from neurobeat_streaming.core.codec import dump, load
from neurobeat_streaming.core.trends import Trends
from tests.streaming.core.trends.waves import overwritten, wave
from tests.support.signals import levels

LIVE_US = 1_800_000_010 * SECOND_US


def waveforms():
    icp = wave("icp", {150: 12, 150.3: 60, 151: 12, 400: 14, 430: 50}, {400: 4, 430: 12}, rate_hz=500)
    abp = wave("abp", {0: 80, 600: 95}, {500: 50, 510: 3}, rate_hz=62.5)
    icp, abp = overwritten(icp, 208.5, 241, 70), overwritten(abp, 69, 99.5, 0)
    icp.values[140_000:141_700] = -99999
    return [replace(icp, start_us=1_234_000), abp.cut(0, 20_000), abp.cut(21_500)]


def export():
    """Supplied channels with holes, over pressures from which they can be computed too."""
    random = np.random.default_rng(0)
    supplied = [
        Samples(name, 0, rate_hz, random.normal(mean, mean / 10, round(600 * rate_hz)))
        for name, mean, rate_hz in (("cpp", 70, 1), ("amp", 2, 0.1), ("prx", 0.2, 1 / 60))
    ]
    for chunk in supplied:
        chunk.values[len(chunk) // 2 : len(chunk) * 7 // 10] = np.nan
    return [*waveforms(), *supplied]


def hours():
    cpp = 75 + 20 * np.sin(np.arange(120) / 7)
    return [Samples("cpp", 0, 1 / 60, cpp), Samples("prx", 0, 1 / 60, np.tanh(((cpp - 72) / 20) ** 2 - 0.3))]


FEEDS = {
    waveforms: {"icp", "abp", "cpp", "amp", "prx", "rap", "icp_dose"},
    export: {"icp", "abp", "cpp", "amp", "prx", "rap", "icp_dose"},
    hours: {"cpp", "prx", "cppopt"},
}


def outcome(posts, shift_us=0, restart_every=0):
    trends, outputs = Trends(), []
    for count, post in enumerate(posts, 1):
        outputs.append(trends.push([replace(chunk, start_us=chunk.start_us + shift_us) for chunk in post], no_beats()))
        if restart_every and count % restart_every == 0:
            trends = load(dump(trends))
    found = {}
    for output in [*outputs, trends.finish(no_beats())]:
        for mean in output.means:
            found.setdefault(mean.channel, []).append((mean.end_us - shift_us, mean.value, mean.supplied))
        for channel, ends_us in output.emptied_us.items():
            found.setdefault(f"emptied {channel}", []).extend(end_us - shift_us for end_us in ends_us)
    return found


@functools.cache
def whole(feed):
    chunks = feed()
    return chunks, outcome([chunks])


def scattered(chunks, seed, longest_s):
    """One piece a post. Each channel is late by its own delay, so that none gets over 60 s ahead of another."""
    random = np.random.default_rng(seed)
    delays_us = {chunk.channel: random.choice([0, 60 - longest_s]) * SECOND_US for chunk in chunks}
    pieces = []
    for chunk in chunks:
        sizes = random.integers(1, max(longest_s * chunk.rate_hz, 1) + 1, len(chunk))
        edges = np.cumsum([0, *np.where(random.random(len(chunk)) < 0.1, 1, sizes)[:2000]])
        edges = edges[edges < len(chunk)].tolist()
        pieces += [chunk.cut(first, stop) for first, stop in zip(edges, [*edges[1:], None], strict=True)]
    return [[piece] for piece in sorted(pieces, key=lambda piece: piece.start_us + delays_us[piece.channel])]


@pytest.mark.parametrize("feed", FEEDS)
def test_each_feed_gives_its_channels_once_an_epoch_in_time_order(feed):
    found = whole(feed)[1]
    assert found.keys() - {"emptied icp", "emptied abp"} == FEEDS[feed]
    assert all(np.all(np.diff([mean[0] for mean in found[channel]]) > 0) for channel in FEEDS[feed])


@settings(max_examples=4, phases=[Phase.generate])
@given(
    seed=st.integers(0, 2**32),
    longest_s=st.sampled_from([9, 23, 60]),
    shift_us=st.sampled_from([0, 70 * SECOND_US, LIVE_US]),
    restart_every=st.sampled_from([0, 3, 20]),
)
@pytest.mark.parametrize("feed", FEEDS)
def test_cuts_delays_shifts_and_restarts_change_no_bit(feed, seed, longest_s, shift_us, restart_every):
    chunks, expected = whole(feed)
    # A feed's channels are known once each has sent a sample.
    first_samples = list({chunk.channel: chunk.cut(0, 1) for chunk in reversed(chunks)}.values())
    posts = [first_samples] * (feed is export) + scattered(chunks, seed, longest_s)
    assert outcome(posts, shift_us, restart_every) == expected


@settings(max_examples=4, phases=[Phase.generate])
@given(seed=st.integers(0, 2**32))
def test_a_supplied_channel_that_starts_late_leaves_the_same_table(seed):
    chunks, expected = whole(export)
    found = outcome(scattered(chunks, seed, 20))
    for channel in FEEDS[export]:
        assert sorted({mean[0]: mean for mean in found[channel]}.values()) == expected[channel]


@pytest.mark.parametrize(
    "history",
    [
        lambda: pressure_feed(0, "optimum", hours=9)[0],
        lambda: pressure_feed(0, "optimum", hours=9)[0][:1],
        lambda: [*supplied_feed(0, "optimum", hours=9)[0], levels("hr", (70, 9 * 3600), rate_hz=0.1)],
    ],
    ids=["both pressures", "icp alone", "export"],
)
def test_the_state_stays_under_40_kb(history):
    trends, chunks = Trends(), history()
    trends.push(chunks, no_beats())
    live = [wave(chunk.channel, 70, 20, seconds=30, rate_hz=250) for chunk in chunks if chunk.channel in ("icp", "abp")]
    for first in range(0, 7500, 250):
        trends.push(
            [replace(chunk, start_us=9 * 3600 * SECOND_US).cut(first, first + 250) for chunk in live], no_beats()
        )
        assert len(dump(trends)) < 40_000
