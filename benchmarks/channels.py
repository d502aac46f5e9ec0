"""Score the brain channels: agreement with plain numpy, artefact rejection against marks, CPPopt, and cost.

python -m benchmarks.channels [DATA_FOLDER] [--seeds N]
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import time
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks import channels_records as records
from benchmarks.channels_simulated import EPOCHS_PER_HOUR, pressure_feed, supplied_feed
from neurobeat_streaming.core.chunks import SECOND_US, Samples
from neurobeat_streaming.core.codec import dump
from neurobeat_streaming.core.trends import Trends, cppopt
from neurobeat_streaming.core.trends.grid import EPOCH_S

DAY_S, BATCH_S = 86400, 300


def agreement(folder):
    chunks = records.head_injury(folder)
    found, plain = records.run(chunks).means, records.plain_channels(*chunks)
    print("Against plain numpy without artefact rejection: values, median difference, 95th percentile")
    for channel, values in plain.items():
        errors = records.differences(found[channel], values)
        print(f"  {channel}  {len(errors)} of {len(values)}  {np.median(errors):.2g}  {np.percentile(errors, 95):.2g}")


def marks(folder):
    print("Against the artefact marks: marks with a second removed, marked seconds removed, unmarked seconds removed")
    for chunk in records.head_injury(folder):
        spans, removed = records.marks(folder)[chunk.channel], records.removed_seconds(chunk)
        marked, hits = set().union(*spans), sum(not removed.isdisjoint(span) for span in spans)
        unmarked_s = round(len(chunk) / chunk.rate_hz) - len(marked)
        shares = (
            share(hits, len(spans)),
            share(len(removed & marked), len(marked)),
            share(len(removed - marked), unmarked_s),
        )
        print(f"  {chunk.channel}  " + "  ".join(shares))


def share(part, whole):
    return f"{part}/{whole} ({part / whole:.1%})"


def arterial_lines(folder):
    print("Arterial lines: seconds removed, epochs emptied, lowest and highest mean kept")
    for header in sorted(folder.glob("icu-*/*.hea")):
        chunk = records.arterial_line(header)
        if chunk and np.isfinite(chunk.values).any():
            found = records.run([chunk])
            kept = list(found.means["abp"].values())
            extremes = f"{min(kept):.0f} to {max(kept):.0f}" if kept else "none"
            removed = share(len(records.removed_seconds(chunk)), round(len(chunk) / chunk.rate_hz))
            print(f"  {header.stem}  {removed}  {len(found.emptied_s['abp'])}  {extremes}")


def optimum_row(feed, kind, seeds):
    stays = [(records.run(chunks).means["cppopt"], best) for chunks, best in (feed(seed, kind) for seed in seeds)]
    row = f"{share(sum(bool(values) for values, _ in stays), len(stays))} of stays"
    row += f", {sum(len(values) for values, _ in stays) / len(stays) / (6 * EPOCHS_PER_HOUR + 60):.1%} of the time"
    if kind == "optimum":
        errors = np.concatenate([np.abs(np.array(list(values.values())) - best) for values, best in stays])
        last = [abs(values[8 * 3600] - best) for values, best in stays if 8 * 3600 in values]
        row += f"; {np.mean(errors <= 5):.1%} within 5 mmHg, median {np.median(errors):.1f}"
        row += f"; at 8 h {sum(error <= 5 for error in last)} of {len(last)} within 5, worst {max(last):.1f}"
    return row


def optimum(count):
    seeds = range(2000, 2000 + count)
    print("CPPopt in simulated stays of 8 h: a value is given in")
    for feed in (supplied_feed, pressure_feed):
        for kind in ("optimum", "constant", "drifting"):
            print(f"  {feed.__name__}, {kind}: {optimum_row(feed, kind, seeds)}")
    with mock.patch.object(cppopt, "_MIN_CURVATURE_T", 0):
        print(f"  pressure_feed, constant, without the curvature test: {optimum_row(pressure_feed, 'constant', seeds)}")


def long_stay(folder):
    """A day and 10 min at 100 Hz: the head injury's pulses on simulated levels that have an optimum."""
    stay = []
    for real, levels in zip(records.head_injury(folder), pressure_feed(0, "optimum", hours=25)[0], strict=True):
        epochs = real.values.reshape(-1, round(EPOCH_S * real.rate_hz))
        pulses = np.resize(epochs - np.nanmean(epochs, axis=1, keepdims=True), round((DAY_S + 600) * real.rate_hz))
        baseline = np.interp(np.arange(len(pulses)) / epochs.shape[1], np.arange(len(levels)), levels.values)
        stay.append(Samples(real.channel, 0, real.rate_hz, pulses + baseline))
    return stay


def timed_push(trends, stay, from_s, to_s):
    post = [chunk.cut(chunk.count_before(from_s * SECOND_US), chunk.count_before(to_s * SECOND_US)) for chunk in stay]
    heart, start = records.no_beats(), time.process_time()
    trends.push(post, heart)
    return time.process_time() - start


def cost(folder):
    trends, stay = Trends(), long_stay(folder)
    day_s = sum(timed_push(trends, stay, at_s, at_s + BATCH_S) for at_s in range(0, DAY_S, BATCH_S))
    live = [(timed_push(trends, stay, at_s, at_s + 1), len(dump(trends))) for at_s in range(DAY_S, DAY_S + 600)]
    pushes_us, sizes = np.array(live).T.reshape(2, -1, EPOCH_S) * np.array([1e6, 1])[:, None, None]
    print(f"CPU for 24 h of ICP and arterial pressure at 100 Hz: {day_s:.2f} s")
    print(f"A push of 1 s: median {np.median(pushes_us[:, :-1]):.0f} µs, mean {pushes_us[:, :-1].mean():.0f} µs")
    print(f"A push that closes an epoch: median {np.median(pushes_us[:, -1]):.0f} µs")
    print(f"Saved state: {sizes.mean() / 1000:.0f} kB, at most {sizes.max() / 1000:.0f} kB")


def main():
    default = os.environ.get("NEUROBEAT_TEST_DATA", Path(__file__).parents[2] / "shared" / "data")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path(default))
    parser.add_argument("--seeds", type=int, default=100, help="simulated stays for each row of CPPopt; 0 for none")
    arguments = parser.parse_args()
    for score in (agreement, marks, arterial_lines, cost):
        score(arguments.folder)
    if arguments.seeds:
        optimum(arguments.seeds)


if __name__ == "__main__":
    main()
