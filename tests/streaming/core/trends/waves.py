"""Pressure waveforms with a chosen level and pulse over time."""

from dataclasses import replace

import numpy as np

from neurobeat_streaming.core.chunks import Samples


def wave(channel, level, pulse, *, seconds=600, rate_hz=100.0, per_minute=72, irregularity=0.03, noise=0.03, seed=0):
    """`level` and `pulse`, from trough to peak, are in mmHg: a number, or a dict of second to value joined by lines."""
    random = np.random.default_rng(seed)
    times_s = np.arange(round(seconds * rate_hz)) / rate_hz
    beats_s = np.cumsum(60 / per_minute * random.lognormal(0, irregularity, seconds * per_minute // 30)) - 3
    phases = np.interp(times_s, beats_s, np.arange(len(beats_s))) % 1
    shape = phases / 0.15 * np.exp(1 - phases / 0.15)
    values = piecewise_linear(level, times_s) + piecewise_linear(pulse, times_s) * (shape - shape.mean())
    return Samples(channel, 0, rate_hz, values + random.normal(0, noise, len(times_s)))


def piecewise_linear(points, times_s):
    return np.interp(times_s, list(points), list(points.values())) if isinstance(points, dict) else points


def overwritten(chunk, from_s, to_s, level, noise=0.1, seed=1):
    """Replace a span of the waveform by this level with no pulse."""
    times_s = np.arange(len(chunk)) / chunk.rate_hz
    fault = piecewise_linear(level, times_s) + np.random.default_rng(seed).normal(0, noise, len(chunk))
    return replace(chunk, values=np.where((times_s >= from_s) & (times_s < to_s), fault, chunk.values))
