"""Reads a recording whole, and checks on the way what every recording promises."""

from collections import defaultdict

import numpy as np

from neurobeat_streaming.core.chunks import BeatTimes
from neurobeat_streaming.readers import ReadOptions, open_recording


def read(*paths, **options):
    """The recording, and each channel's values; for beats, their times in s from the start."""
    recording = open_recording(paths, ReadOptions(**options))
    pieces = defaultdict(list)
    for batch in recording.batches():
        assert 0 < sum(map(len, batch)) <= 200_000
        assert max(chunk.start_us for chunk in batch) - min(chunk.start_us for chunk in batch) <= 300e6
        for chunk in batch:
            is_beats = isinstance(chunk, BeatTimes)
            pieces[chunk.channel].append((chunk.times_us - recording.start_us) / 1e6 if is_beats else chunk.values)
    values = {channel: np.concatenate(arrays) for channel, arrays in pieces.items()}
    assert set(values) <= set(recording.channels)
    assert np.all(np.diff(values.get("beats", [])) > 0)
    return recording, values


def has_note(recording, words):
    return any(words in note for note in recording.notes)


def write_wfdb(folder, name, signals, *, rate=250, start="", count=1000):
    """A 16-bit record in which signal k counts up from 100 k. `signals` are the ends of its header's lines."""
    stored = np.arange(count)[:, None] % 10_000 + 100 * np.arange(len(signals))
    (folder / f"{name}.dat").write_bytes(stored.astype("<i2").tobytes())
    lines = [f"{name} {len(signals)} {rate} {count} {start}"]
    lines += [f"{name}.dat 16 {gain} 16 0 0 0 0 {label}" for gain, label in signals]
    (folder / f"{name}.hea").write_text("\n".join(lines), encoding="utf-8")
    return folder / f"{name}.hea"


def times_s(batches, channel):
    """The time of each of a channel's samples."""
    chunks = [chunk for batch in batches for chunk in batch if chunk.channel == channel]
    return np.concatenate([chunk.start_us / 1e6 + np.arange(len(chunk)) / chunk.rate_hz for chunk in chunks])


def assert_timed(recording, channel, expected_s, within_s=2e-6):
    np.testing.assert_allclose(times_s(recording.batches(), channel), expected_s, rtol=0, atol=within_s)


def rates_hz(recording):
    return {(chunk.channel, chunk.rate_hz) for batch in recording.batches() for chunk in batch}
