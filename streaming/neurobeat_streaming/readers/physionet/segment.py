"""The signals of one WFDB header, each in our unit and at its own rate."""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from neurobeat_streaming.core.channels import is_ecg, unit_of
from neurobeat_streaming.core.chunks import Chunk, Samples
from neurobeat_streaming.readers.errors import quoted, refusal
from neurobeat_streaming.readers.naming import Described, named
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.physionet.header import NO_FILE, Header, Signal
from neurobeat_streaming.readers.physionet.packing import FLAC_BITS, PACKINGS
from neurobeat_streaming.readers.physionet.signal_files import SignalFile, open_signals
from neurobeat_streaming.readers.source import Channel, Part, samples_before, time_of

_DEFAULT_GAIN = 200.0
_LEAST_SHARE_PRESENT = 0.01
_MOST_SAMPLES_A_SECOND = 2e6


@dataclass(frozen=True)
class _Track:
    signal: Signal
    channel: Channel
    rate_hz: float
    file: SignalFile
    place: int  # Among the signals of its file.


def open_segment(header: Header, options: ReadOptions) -> tuple[Part | None, list[str]]:
    """The header's signals, if any can be used, and notes on the others."""
    rates_hz = [header.frame_rate_hz * signal.width for signal in header.signals]
    if sum(rates_hz) > _MOST_SAMPLES_A_SECOND:
        raise refusal(header.path, f"it claims {sum(rates_hz):.3g} samples a second. Check its rate.")
    described = zip(header.signals, rates_hz, strict=True)
    channels, notes = named([Described(signal.label, signal.unit, rate_hz) for signal, rate_hz in described], options)
    tracks = []
    for name in dict.fromkeys(signal.file for signal in header.signals):
        members = [(signal, channels[index]) for index, signal in enumerate(header.signals) if signal.file == name]
        tracks += _tracks(header, members, notes)
    if not tracks:
        return None, notes
    frames = _frames(header, tracks, notes)
    rates = {track.channel.name: track.rate_hz for track in tracks}
    return Part(
        0, header.duration_us(frames), rates, partial(_read, tracks, frames), [track.channel for track in tracks]
    ), notes


def _tracks(header: Header, members: list[tuple[Signal, Channel | None]], notes: list[str]) -> list[_Track]:
    """The usable signals of one file."""
    signals = [signal for signal, _ in members]
    if fault := _fault(header, signals):
        notes.append(f"The signals in {quoted(signals[0].file)} were left out: {fault}.")
        return []
    file = open_signals(header.path.parent / signals[0].file, signals)
    if not file.frames:
        notes.append(f"The signals in {quoted(signals[0].file)} were left out: it holds no samples.")
        return []
    tracks = []
    for place, (signal, channel) in enumerate(members):
        if channel and signal.gain is None and unit_of(channel.name) and not is_ecg(channel.name):
            notes.append(f"Signal {quoted(signal.label)} was left out: it has no gain, so its scale is not known.")
        elif channel:
            tracks.append(_Track(signal, channel, header.frame_rate_hz * signal.width, file, place))
    return tracks


def _fault(header: Header, signals: list[Signal]) -> str | None:
    first = signals[0]
    if first.file == NO_FILE or first.format == 0:
        return "they have no samples"
    if first.format not in PACKINGS | FLAC_BITS or any(signal.format != first.format for signal in signals):
        return "their storage format is not one that WFDB defines"
    if not (header.path.parent / first.file).is_file():
        return "that file is not beside the header"
    return None


def _frames(header: Header, tracks: list[_Track], notes: list[str]) -> int:
    present = max(track.file.frames for track in tracks)
    if present < _LEAST_SHARE_PRESENT * header.frames:
        claim = f"it claims {header.frames:,} samples of each signal, and its files hold {present:,}"
        raise refusal(header.path, f"{claim}. Fix the length, or get the whole record.")
    notes += [
        f"{quoted(track.signal.file)} is cut off at {100 * track.file.frames // header.frames}% of its stated length."
        for track in tracks
        if track.file.frames < header.frames
    ]
    return min(present, header.frames or present)


def _read(tracks: list[_Track], frames: int, from_us: int, to_us: int) -> list[Chunk]:
    # The signals of a file are interleaved, so one read serves them all.
    stored = cache(lambda file, first, stop: file.read(first, stop))
    chunks: list[Chunk] = []
    for track in tracks:
        signal = track.signal
        first, stop = (min(samples_before(at_us, track.rate_hz), frames * signal.width) for at_us in (from_us, to_us))
        frame, extra = divmod(first, signal.width)
        span = frame + signal.skew, min(-(-stop // signal.width) + signal.skew, track.file.frames, frames)
        values = np.full(stop - first, np.nan)
        if span[0] < span[1]:
            steps = stored(track.file, *span)[track.place][extra : extra + len(values)]
            physical = (steps - float(signal.baseline)) / (signal.gain or _DEFAULT_GAIN) * track.channel.factor
            values[: len(steps)] = np.where(steps == -(1 << (track.file.bits - 1)), np.nan, physical)
        chunks.append(Samples(track.channel.name, time_of(first, track.rate_hz), track.rate_hz, values))
    return chunks
