"""The output of a `BedMonitor` is independent of chunking and restarts, and state that cannot be read is refused."""

import functools

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from neurobeat_streaming.core.codec import FormatError, dump, load
from neurobeat_streaming.core.monitor import BedMonitor
from neurobeat_streaming.core.output import MonitorOutput
from neurobeat_streaming.core.stays.ledger import Ledger
from neurobeat_streaming.simulation import SCENARIOS, Simulator

SPAN_S = 1200


@functools.cache
def recording():
    chunks = Simulator(SCENARIOS["plateau-waves"], span_s=SPAN_S, ecg_rate_hz=360, pressure_rate_hz=62.5).advance(
        SPAN_S
    )
    chunks[1].values[9000:14_000] = np.nan
    return chunks


def run_monitor(posts, restart_every=0):
    """Send the posts through a ledger and a monitor, as the service does, and return the comparable output."""
    ledger, monitor, found = Ledger("1"), BedMonitor(), MonitorOutput()
    for count, post in enumerate(posts, 1):
        ledger.ingest(post, 1, simulated=True, final=False)
        while ledger.outbox:
            found.extend(monitor.push(ledger.outbox.pop().chunks))
        if restart_every and count % restart_every == 0:
            ledger, monitor = load(dump([ledger, monitor]))
    found.extend(monitor.finish())
    return {
        "beats": [
            np.concatenate([getattr(run, name) for run in found.beats]).tobytes()
            for name in ("times_us", "rr_ms", "status")
        ],
        "windows": [dump(window) for window in found.windows],
        "means": sorted((mean.channel, mean.end_us, mean.value) for mean in found.means),
        "alerts": sorted(found.alerts, key=lambda alert: (alert.kind, alert.raised_us, alert.revision)),
    }


@functools.cache
def reference_output():
    """Return the output when the whole recording is sent at once."""
    return run_monitor([recording()])


def test_the_recording_exercises_every_output():
    assert all(reference_output().values())


@settings(max_examples=15)
@given(seed=st.integers(0, 2**32), max_chunk_s=st.sampled_from([2, 11, 50]), restart_every=st.sampled_from([0, 7, 40]))
def test_cuts_overlaps_repeats_and_restarts_change_nothing(seed, max_chunk_s, restart_every):
    random = np.random.default_rng(seed)
    pieces = []
    for chunk in recording():
        first = 0
        while first < len(chunk):
            stop = first + random.choice([1, random.integers(1, max_chunk_s * chunk.rate_hz)], p=[0.1, 0.9])
            overlap = min(first, random.choice([0, 1, 77]))
            pieces += [chunk.cut(first - overlap, stop)] * random.choice([1, 2], p=[0.9, 0.1])
            first = stop
    assert (
        run_monitor([[piece] for piece in sorted(pieces, key=lambda piece: piece.end_us)], restart_every)
        == reference_output()
    )


def test_state_from_a_newer_version_is_refused():
    with pytest.raises(FormatError, match="format 2"):
        load(b"\x02" + dump(BedMonitor())[1:])


def test_state_that_lacks_a_required_field_is_refused():
    with pytest.raises(FormatError, match="lacks the field 'times_us' in BeatTimes"):
        load(b"\x01" + msgpack.packb(msgpack.ExtType(2, msgpack.packb(["BeatTimes", {}]))))
