"""The life cycle of alerts, on random signals."""

import itertools

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from neurobeat_streaming.core.codec import dump, load
from neurobeat_streaming.core.monitor import BedMonitor
from tests.support.signals import levels

SPAN_S = 1500


def stretch_lists(*values):
    """Return a strategy for lists of (value, seconds), with gaps."""
    lengths_s = st.sampled_from([5, 10, 20, 30, 60, 70, 170, 180, 310, 400])
    return st.lists(st.tuples(st.sampled_from([*values, np.nan]), lengths_s), min_size=3, max_size=12)


def signal(channel, stretches):
    """Repeat the stretches until they last `SPAN_S`."""
    chunk = levels(channel, *stretches * (SPAN_S // sum(seconds for _, seconds in stretches) + 1))
    return chunk.cut(0, SPAN_S)


def alert_revisions(posts, restart_every=0):
    """Push the posts through a monitor, and return every revision of every alert, sorted."""
    monitor, found = BedMonitor(), []
    for count, post in enumerate(posts, 1):
        found += monitor.push(post).alerts
        if restart_every and count % restart_every == 0:
            monitor = load(dump(monitor))
    return sorted(
        found + monitor.finish().alerts, key=lambda alert: (alert.kind, alert.channel, alert.raised_us, alert.revision)
    )


@settings(max_examples=40)
@given(
    icp=stretch_lists(12, 25, 45, 200),
    abp=stretch_lists(95, 80, 62, 300),
    pbto2=stretch_lists(15, 30),
    seed=st.integers(0, 2**32),
    restart_every=st.sampled_from([0, 1, 9]),
)
def test_life_cycle_is_valid_and_independent_of_chunking_and_restarts(icp, abp, pbto2, seed, restart_every):
    chunks, random = [signal("icp", icp), signal("abp", abp), signal("pbto2", pbto2)], np.random.default_rng(seed)
    pieces = []
    for chunk in chunks:
        edges = np.unique(np.minimum(np.cumsum([0, *random.integers(1, 60, 200)]), SPAN_S)).tolist()
        pieces += [chunk.cut(first, stop) for first, stop in itertools.pairwise(edges)]
    whole = alert_revisions([chunks])
    assert (
        alert_revisions([[piece] for piece in sorted(pieces, key=lambda piece: piece.end_us)], restart_every) == whole
    )

    for _, same_kind in itertools.groupby(whole, lambda alert: (alert.kind, alert.channel)):
        episodes = [list(revisions) for _, revisions in itertools.groupby(same_kind, lambda alert: alert.raised_us)]
        for revisions in episodes:
            assert [alert.revision for alert in revisions] == list(range(1, len(revisions) + 1))
            assert all(alert.ended_us is None for alert in revisions[:-1])
            assert revisions[-1].onset_us < revisions[-1].raised_us < (revisions[-1].ended_us or np.inf)
        for earlier, later in itertools.pairwise(episodes):
            assert earlier[-1].ended_us <= later[0].raised_us
