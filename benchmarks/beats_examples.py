"""Training examples for the QRS classifier: real and synthetic ECG, with simulated noise and artefacts."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from benchmarks.beats_records import Record, outside_flutter

Random = np.random.Generator


@dataclass(frozen=True)
class Example:
    """One lead of ECG with the true times of its beats."""

    ecg: np.ndarray
    rate_hz: float
    beats_s: np.ndarray


def make_example(records: list[Record], random: Random) -> Example:
    """Make a random example: pure noise (3%), synthetic ECG (25%) or an excerpt of a real record."""
    kind = random.random()
    if kind < 0.03:
        noise = _noise(10_000, 250, random) + random.normal(0, _log_uniform(1e-3, 1, random), 10_000)
        return Example(noise, 250, np.zeros(0))
    example = _synthetic(random) if kind < 0.28 else _excerpt(records, random)
    return _add_artefacts(example, random)


def _log_uniform(low: float, high: float, random: Random) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _excerpt(records: list[Record], random: Random) -> Example:
    """Take a minute of one lead, or of a mix of both, at a random speed. Ectopy is chosen more often."""
    weights = np.array([len(record.ecg) * (1 + 2 * np.mean(record.symbols != "N")) for record in records])
    record = records[random.choice(len(records), p=weights / weights.sum())]
    length = round(60 * record.rate_hz)
    first = random.integers(len(record.ecg) - length)
    ectopic_s = record.beats_s[np.isin(record.symbols, list("VFaE"))]
    if len(ectopic_s) and random.random() < 0.4:
        first = np.clip(round((random.choice(ectopic_s) - 30) * record.rate_hz), 0, len(record.ecg) - length)
    start_s = first / record.rate_hz
    if not outside_flutter(record, start_s + np.arange(60)).all():
        return _excerpt(records, random)
    angle = random.choice([0, np.pi / 2, random.uniform(0, np.pi)], p=[0.45, 0.25, 0.3])
    ecg = record.ecg[first : first + length] @ [np.cos(angle), np.sin(angle)]
    speed = _log_uniform(0.72, 1.4, random) if random.random() < 0.7 else 1.0
    beats_s = record.beats_s[(record.beats_s >= start_s) & (record.beats_s < start_s + 60)] - start_s
    return Example(ecg, round(record.rate_hz * speed), beats_s * record.rate_hz / round(record.rate_hz * speed))


def _synthetic(random: Random) -> Example:
    """Synthesise what the records lack: extreme rates, tall T waves, pacing spikes, blocked P waves and no noise."""
    rate_hz, rr_s = random.choice([125, 250, 500]), _log_uniform(0.225, 2.2, random)
    intervals_s = rr_s * np.exp(random.normal(0, random.choice([0, 0.02, 0.05, 0.2]), int(40 / rr_s)))
    early = random.random(len(intervals_s)) < random.choice([0, 0, 0.05, 0.3]) * (rr_s > 0.45)
    intervals_s *= np.where(early, random.uniform(0.55, 0.9), np.where(np.roll(early, 1), 1.3, 1))
    if random.random() < 0.3:  # a run of ventricular tachycardia
        first = random.integers(len(early))
        run = slice(first, first + random.integers(3, 40))
        early[run] = True
        intervals_s[run] = random.uniform(0.28, 0.5) * random.normal(1, 0.03, len(early[run]))
    beats_s = np.cumsum(np.maximum(intervals_s, 0.215))
    times_s = np.arange(round((beats_s[-1] + rr_s / 2) * rate_hz)) / rate_hz
    usual = _ventricular_waves(random) if rr_s > 0.3 and random.random() < 0.25 else _waves(rr_s, random)
    ectopic = _ventricular_waves(random) if random.random() < 0.7 else _waves(rr_s, random)
    ectopic[:, 2] *= _log_uniform(0.5, 3, random)
    ecg, breathing = np.zeros(len(times_s)), random.uniform(0, 0.2)
    for beat_s, is_early in zip(beats_s, early, strict=True):
        near = slice(max(int((beat_s - 1.3) * rate_hz), 0), int((beat_s + 1) * rate_hz))
        delays_s, widths_s, heights = (ectopic if is_early else usual).T
        gaussians = np.exp(-0.5 * ((times_s[near, None] - beat_s - delays_s) / widths_s) ** 2)
        ecg[near] += gaussians @ heights * (1 + breathing * np.sin(1.6 * beat_s))
    return Example(ecg, float(rate_hz), beats_s)


def _waves(rr_s: float, random: Random) -> np.ndarray:
    """Return a row for each Gaussian wave of a beat, with its delay, its width and its height."""
    width_s = _log_uniform(0.005, min(0.032, rr_s / 14), random)
    time_scale, uniform = min(np.sqrt(rr_s), 1.25), random.uniform
    t_width_s = max(uniform(0.032, 0.07) * time_scale, 2.2 * width_s)
    t_height = uniform(-0.6, 0.6) if random.random() < 0.65 else uniform(-1.2, 2)
    p_wave = [-uniform(0.12, 0.24) * time_scale - width_s, uniform(0.015, 0.03) * time_scale, uniform(-0.1, 0.3)]
    waves = [
        [0, width_s, 1],
        [-uniform(1.5, 3) * width_s, uniform(0.6, 1) * width_s, -uniform(0, 0.3)],
        [uniform(1.5, 3.2) * width_s, uniform(0.7, 1.4) * width_s, -(uniform(0, 1) ** 2)],
        [uniform(0.2, 0.33) * time_scale + width_s, t_width_s, t_height],
        p_wave,
    ]
    if random.random() < 0.15:
        waves.append([uniform(0.04, 0.07), uniform(0.7, 1.4) * width_s, uniform(0.2, 1)])
    if rr_s > 1.1 and random.random() < 0.3:
        waves.append([p_wave[0] - rr_s / 2, *p_wave[1:]])
    for delay_s in (-uniform(0.02, 0.05) - width_s, p_wave[0] - 0.04):
        if rr_s > 0.45 and random.random() < 0.15:
            waves.append([delay_s, uniform(0.001, 0.003), uniform(-5, 5)])
    return np.array(waves)


def _ventricular_waves(random: Random) -> np.ndarray:
    width_s, uniform = random.uniform(0.016, 0.036), random.uniform
    notch = [uniform(-1.5, 1.5) * width_s, uniform(0.3, 0.7) * width_s, uniform(-0.3, 0.3)]
    if random.random() < 0.5:  # two humps, as in a bundle branch block
        width_s = uniform(0.013, 0.026)
        notch = [random.choice([-1, 1]) * uniform(0.035, 0.065), uniform(0.7, 1.2) * width_s, uniform(0.5, 1)]
    t_wave = [uniform(0.17, 0.32), uniform(0.045, 0.07), -uniform(0.2, 0.6)]
    return np.array([[0, width_s, 1], notch, t_wave]) * [1, 1, random.choice([-1, 1])]


def _add_artefacts(example: Example, random: Random) -> Example:
    """Add, each at random: a change of gain, noise, spikes, coarse quantisation, clipping and a lead that is off."""
    ecg, rate_hz, beats_s = example.ecg - np.median(example.ecg), example.rate_hz, example.beats_s
    length = len(ecg)
    slope_blocks = np.abs(_slopes(ecg, rate_hz))[: length // 500 * 500].reshape(-1, 500)
    size = np.median(slope_blocks.max(axis=1))
    if random.random() < 0.12:
        gain = np.where(np.arange(length) > random.integers(length), _log_uniform(0.07, 14, random), 1)
        ecg = ecg * gain
    if random.random() < 0.6:
        noise = _noise(length, rate_hz, random)
        noise_share = random.choice([_log_uniform(0.03, 0.3, random), random.uniform(0.15, 0.7)])
        noise *= size * noise_share / _slopes(noise, rate_hz).std()
        noise[: random.integers(length // 2) * (random.random() < 0.6)] *= 0.05
        ecg = ecg + noise
    if random.random() < 0.5:
        ecg = ecg + random.normal(0, size * _log_uniform(0.003, 0.15, random), length)
    if random.random() < 0.15:
        ecg[random.integers(length, size=4)] += size * random.normal(0, _log_uniform(2, 100, random), 4)
    if random.random() < 0.1:
        step = size * _log_uniform(0.03, 0.3, random)
        ecg = np.round(ecg / step) * step
    if random.random() < 0.07:
        ecg = ecg.clip(*np.quantile(ecg, [random.uniform(0, 0.03), random.uniform(0.97, 1)]))
    if random.random() < 0.15:
        first, stop = np.sort(random.integers(length, size=2))
        stop = min(stop, first + int(15 * rate_hz))
        ecg[first:stop] = random.choice([np.nan, 0, ecg[first]]) + random.normal(
            0, size * random.choice([0, 0.01]), stop - first
        )
        beats_s = beats_s[(beats_s < first / rate_hz) | (beats_s > stop / rate_hz)]
    return Example(ecg, rate_hz, beats_s)


def _slopes(ecg: np.ndarray, rate_hz: float) -> np.ndarray:
    lag = max(round(0.02 * rate_hz), 1)
    return np.diff(np.convolve(ecg, np.ones(lag) / lag, "same"), prepend=ecg[0]) * lag


def _noise(length: int, rate_hz: float, random: Random) -> np.ndarray:
    """Simulate electrode motion, muscle noise or both, each in bursts or steady."""
    motion, muscle = _electrode_motion(length, rate_hz, random), _muscle_noise(length, rate_hz, random)
    share = random.choice([0.03, 0.15, random.uniform(0, 0.5), random.uniform(0.5, 1)])
    return (1 - share) * motion / _slopes(motion, rate_hz).std() + share * muscle / _slopes(muscle, rate_hz).std()


def _electrode_motion(length: int, rate_hz: float, random: Random) -> np.ndarray:
    """Simulate pulses that rise fast and decay, at random or in the rhythm of a movement."""
    total = np.zeros(length)
    for _ in range(random.integers(2, 6)):
        wait_s = _log_uniform(0.08, 3, random)
        order = random.choice([1, 1, 30])
        at = (np.cumsum(random.gamma(order, wait_s / order, int(length / rate_hz / wait_s) + 2)) * rate_hz).astype(int)
        at = np.append(at[at < length], random.integers(length))
        pulses = np.zeros(length)
        pulses[at] = random.lognormal(0, 0.5, len(at)) * random.choice([-1, 1], len(at) if order == 1 else 1)
        for low_s, high_s, repeats in ((0.004, 0.03, random.integers(1, 4)), (0.015, 0.4, 1)):
            pole = np.exp(-1 / (_log_uniform(low_s, high_s, random) * rate_hz))
            pulses = signal.lfilter([1], np.poly([pole] * repeats), pulses)
        total += pulses / (_slopes(pulses, rate_hz).std() + 1e-9) * random.uniform(0.3, 1)
    return total


def _muscle_noise(length: int, rate_hz: float, random: Random) -> np.ndarray:
    low_hz = _log_uniform(0.5, 20, random)
    band = signal.butter(1, [low_hz, min(low_hz * _log_uniform(1.5, 30, random), 0.45 * rate_hz)], "band", fs=rate_hz)
    knots = np.arange(0, length + rate_hz, rate_hz * _log_uniform(0.1, 3, random))
    envelope = np.interp(np.arange(length), knots, random.lognormal(0, random.uniform(0, 1.2), len(knots)))
    return signal.lfilter(*band, random.standard_normal(length)) * envelope
