"""Real pressure recordings, a way to run them, and the channels' definitions in plain numpy."""

import functools
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import UTC, datetime
from xml.etree import ElementTree

import h5py
import numpy as np
import scipy.io
import wfdb

from neurobeat_streaming.core.chunks import SECOND_US, Samples
from neurobeat_streaming.core.heart import Heart
from neurobeat_streaming.core.trends import Trends
from neurobeat_streaming.core.trends.grid import EPOCH_S, EPOCH_US
from neurobeat_streaming.core.trends.means import ChannelMeans

ICMPLUS_NAMES = {"icp": "icp", "art": "abp"}


@functools.cache
def no_beats():
    return Heart().push([])


@dataclass
class CollectedMeans:
    """The output of the trends stage, by channel and by the second at which the epoch ends."""

    means: dict = field(default_factory=lambda: defaultdict(dict))
    emptied_s: dict = field(default_factory=lambda: defaultdict(list))

    def add(self, output):
        for mean in output.means:
            self.means[mean.channel][mean.end_us // SECOND_US] = mean.value
        for channel, ends_us in output.emptied_us.items():
            self.emptied_s[channel] += [end_us // SECOND_US for end_us in ends_us]


def run(*posts):
    """Push each list of chunks into a new trends stage, and collect the output."""
    trends, found = Trends(), CollectedMeans()
    for post in posts:
        found.add(trends.push(post, no_beats()))
    return found


def removed_seconds(chunk):
    """Return the start of each second that artefact rejection removes from a pressure."""
    measured = {}
    ChannelMeans.for_channel(chunk.channel).push(chunk, measured)
    cleaned = measured[chunk.channel]
    removed = cleaned.movement_seconds | cleaned.fault_seconds | dict.fromkeys(cleaned.damped, range(EPOCH_S))
    return {end_us // SECOND_US - EPOCH_S + second for end_us, seconds in removed.items() for second in seconds}


def head_injury(folder):
    """Read the ICP and ABP of an ICM+ export, with their own start times."""
    with h5py.File(folder / "icmplus" / "TBI_example.hdf5") as file:
        blocks = {name: file[f"waves/{name}.index"][0] for name in ICMPLUS_NAMES}
        return [
            Samples(
                ICMPLUS_NAMES[name],
                int(block["starttime"]),
                float(block["frequency"]),
                file["waves"][name].astype(float)[:],
            )
            for name, block in blocks.items()
        ]


def marks(folder):
    """Read the artefact marks by channel, each as the range of seconds whose middle lies in it."""
    root = ElementTree.parse(folder / "icmplus" / "TBI_example.artf").getroot()
    return {
        ICMPLUS_NAMES[group.get("Name")]: [
            range(_second(mark.get("StartTime")), _second(mark.get("EndTime"))) for mark in group
        ]
        for group in root.iter("SignalGroup")
    }


def _second(text):
    return round(datetime.strptime(text, "%d/%m/%Y %H:%M:%S.%f").replace(tzinfo=UTC).timestamp())


def real_rise(folder):
    stored = scipy.io.loadmat(folder / "icp" / "ABPICP.mat")
    return [Samples(name, 0, float(stored["fs"].item()), stored[name].ravel()) for name in ("icp", "abp")]


def arterial_line(header):
    record = wfdb.rdrecord(str(header.with_suffix("")), channel_names=["ABP"], smooth_frames=False)
    return Samples("abp", 0, record.fs * record.samps_per_frame[0], record.e_p_signal[0]) if record.n_sig else None


def plain_channels(icp, abp):
    """Compute `icp`, `abp`, `amp`, `prx` and `rap` of two waveforms on the same clock, with no artefact rejection."""
    times_us = icp.start_us + np.rint(np.arange(len(icp)) * SECOND_US / icp.rate_hz)
    length = round(10.24 * icp.rate_hz)
    per_minute = 60 * np.fft.rfftfreq(length, 1 / icp.rate_hz)
    plain = defaultdict(dict)
    for end_us in range(icp.start_us // EPOCH_US * EPOCH_US + EPOCH_US, icp.end_us + 1, EPOCH_US):
        first, stop = np.searchsorted(times_us, [end_us - EPOCH_US, end_us])
        for chunk in (icp, abp):
            if np.isfinite(chunk.values[first:stop]).sum() >= EPOCH_S / 2 * chunk.rate_hz:
                plain[chunk.channel][end_us // SECOND_US] = np.nanmean(chunk.values[first:stop])
        if stop >= length and np.isfinite(window := icp.values[stop - length : stop]).all():
            spectrum = 2 * np.abs(np.fft.rfft(window - window.mean())) / length
            plain["amp"][end_us // SECOND_US] = spectrum[(per_minute >= 40) & (per_minute <= 150)].max()
    return {
        **plain,
        "prx": plain_correlation(plain["abp"], plain["icp"]),
        "rap": plain_correlation(plain["amp"], plain["icp"]),
    }


def plain_correlation(left, right):
    both = left.keys() & right.keys()
    windows = {end_s: [at for at in range(end_s - 290, end_s + 1, EPOCH_S) if at in both] for end_s in sorted(both)}
    return {
        end_s: np.corrcoef([left[at] for at in window], [right[at] for at in window])[0, 1]
        for end_s, window in windows.items()
        if len(window) >= 15
    }


def differences(found, plain):
    return np.array([abs(found[end_s] - plain[end_s]) for end_s in found.keys() & plain.keys()])
