"""Test ECG with exact beat times, and ways to run the heart stage on it."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from neurobeat_streaming.core.chunks import SECOND_US, BeatTimes, Samples
from neurobeat_streaming.core.heart import STATUSES, Heart, HeartSettings

# Each wave is a Gaussian: its delay in s, its SD in s, and its height in mV.
QRS = [(-0.03, 0.008, -0.1), (0.0, 0.010, 1.1), (0.032, 0.009, -0.22)]
P_WAVE, T_WAVE = (-0.16, 0.022, 0.12), (0.27, 0.048, 0.3)
USUAL = [P_WAVE, *QRS, T_WAVE]
CHEST = [P_WAVE, (-0.012, 0.008, 0.3), (0.02, 0.012, -1.2), T_WAVE]
WIDE = [(-0.015, 0.022, 0.8), (0.035, 0.022, 0.75), (0.3, 0.06, -0.4)]
SMALL_WINDOWS = HeartSettings(shortest_window_beats=32, longest_window_beats=64, hop_beats=8)


def sinus_beats_s(seconds, bpm=72, seed=0):
    random, count = np.random.default_rng(seed), int(seconds * bpm / 60) + 8
    shares = 1 + 0.02 * np.sin(1.3 * np.arange(count)) + 0.01 * random.standard_normal(count)
    times_s = np.cumsum(shares * 60 / bpm) - 20 / bpm + 0.2
    return times_s[times_s < seconds - 0.3]


def draw(beats_s, seconds, rate_hz=250.0, waves=USUAL, noise_mv=0.01, seed=0):
    """Synthesise an ECG with these beats. At a higher heart rate, the P and T waves are closer and narrower."""
    times_s = np.arange(round(seconds * rate_hz)) / rate_hz
    ecg = noise_mv * np.random.default_rng(seed).standard_normal(len(times_s))
    time_scale = min(np.sqrt(np.median(np.diff(beats_s))), 1.2)
    for beat_s in beats_s:
        near = slice(max(int((beat_s - 0.6) * rate_hz), 0), int((beat_s + 0.8) * rate_hz))
        for delay_s, width_s, height_mv in waves:
            scale = time_scale if abs(delay_s) > 0.1 else 1
            ecg[near] += height_mv * np.exp(
                -0.5 * ((times_s[near] - beat_s - scale * delay_s) / (scale * width_s)) ** 2
            )
    return ecg


def span(from_s, to_s, rate_hz=250.0):
    return slice(round(from_s * rate_hz), round(to_s * rate_hz))


def lead(ecg, name="ecg", start_us=0, rate_hz=250.0):
    return Samples(name, start_us, rate_hz, ecg)


def supplied(times_s, start_us=0):
    return BeatTimes(start_us + np.round(np.asarray(times_s) * SECOND_US).astype(np.int64))


def errors_ms(found_s, true_s, after_s=0.0):
    """Return the timing error of each beat, after asserting that each was detected exactly once."""
    found_s, true_s = found_s[found_s > after_s], true_s[true_s > after_s - 0.1]
    true_s = true_s[1:] if len(true_s) == len(found_s) + 1 and true_s[0] < after_s + 0.1 else true_s
    assert len(found_s) == len(true_s)
    assert np.abs(found_s - true_s).max() < 0.1
    return 1000 * (found_s - true_s)


@dataclass
class Result:
    heart: Heart
    outputs: list

    def __post_init__(self):
        self.times_us = np.concatenate([output.beats.times_us for output in self.outputs])
        self.times_s = self.times_us / SECOND_US
        self.rr_ms = np.concatenate([output.beats.rr_ms for output in self.outputs])
        self.status = np.array(STATUSES)[np.concatenate([output.beats.status for output in self.outputs])]
        self.windows = [window for output in self.outputs for window in output.windows]

    def fingerprint(self, start_us=0):
        windows = [
            (w.start_us - start_us, w.end_us - start_us, w.rr_ms.tobytes(), w.repaired.tobytes(), w.withheld)
            for w in self.windows
        ]
        beats = (self.times_us - start_us).tolist(), self.rr_ms.tobytes(), self.status.tolist()
        return beats, windows, self.heart.status, self.heart.usage_s, self.outputs[-1].decided_us - start_us


def run(*pushes, settings=None, between=lambda heart: heart):
    heart, outputs = Heart(settings or HeartSettings()), []
    for chunks in pushes:
        outputs.append(heart.push(chunks))
        heart = between(heart)
    return Result(heart, [*outputs, heart.finish()])


def cut(chunks, edges_us):
    """Split the chunks into one push for each span between the edges."""
    edges_us = [min(chunk.start_us for chunk in chunks), *edges_us, max(chunk.end_us for chunk in chunks) + SECOND_US]
    pushes = (
        [chunk.cut(chunk.count_before(first_us), chunk.count_before(stop_us)) for chunk in chunks]
        for first_us, stop_us in pairwise(edges_us)
    )
    return [[piece for piece in pieces if len(piece)] for pieces in pushes]


def each_second(chunks):
    first_us, stop_us = min(chunk.start_us for chunk in chunks), max(chunk.end_us for chunk in chunks)
    return cut(chunks, range(first_us + SECOND_US, stop_us, SECOND_US))
