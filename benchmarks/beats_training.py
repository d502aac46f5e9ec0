"""Trains the beat detector's two networks, or cross-validates the training.

python -m benchmarks.beats_training            # writes the released weights
python -m benchmarks.beats_training --folds 3  # cross-validates by record, and writes nothing
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier

from benchmarks.beats_examples import Example, make_example
from benchmarks.beats_records import DEFAULT_DATA, TOLERANCE_S, Record, count_matches, f1_percent, nearest, read_set
from neurobeat_streaming.core.heart import detect_beats, qrs_classifier
from neurobeat_streaming.core.heart.preprocess import Resampler
from neurobeat_streaming.core.heart.qrs_classifier import find_candidates, slope_envelope
from neurobeat_streaming.core.heart.types import GRID_HZ, EcgBlock

NEVER_TRAINED_ON = {"118", "119"}  # The noise stress records are made from these.
PADDING = 256
UNCLEAR = -1
SCHEDULE = ((3e-3, 5), (1e-3, 4), (3e-4, 2), (1e-4, 1))  # learning rate, epochs

Lead = tuple[np.ndarray, np.ndarray, np.ndarray]  # signal, envelope, candidates


def labelled_candidates(example: Example) -> tuple[Lead, np.ndarray]:
    """Find the candidates of an example, and label each as a beat (1), not a beat (0) or UNCLEAR.

    A beat's label goes to the highest candidate close to it. The others near a beat are left out of training.
    """
    block = Resampler.for_run(example.rate_hz, 0).push(example.ecg)
    padding = EcgBlock.missing(0, 1, PADDING)
    signal = np.concatenate([padding.signal[0], block.signal, padding.signal[0]])
    flags = np.concatenate([padding.flags[0], block.flags, padding.flags[0]])
    envelope = slope_envelope(signal[None])[0]
    candidates = find_candidates(envelope, flags, PADDING, len(signal) - PADDING)
    labels = np.zeros(len(candidates), int)
    if len(example.beats_s):
        times_s = (candidates - PADDING) / GRID_HZ
        beats = nearest(example.beats_s, times_s)
        distances_s = np.abs(times_s - example.beats_s[beats])
        labels[distances_s < 0.8 * TOLERANCE_S] = UNCLEAR
        close = np.flatnonzero(distances_s < 0.08)
        close = close[np.argsort(-envelope[candidates[close]] * (0.12 - distances_s[close]))]
        labels[close[np.unique(beats[close], return_index=True)[1]]] = 1
    return (signal, envelope, candidates), labels


def fit_network(
    extract_features: Callable[[Lead], tuple[np.ndarray, np.ndarray]],
    units: tuple[int, int],
    records: list[Record],
    examples: int,
    random: np.random.Generator,
) -> qrs_classifier.Network:
    """Train one network on new examples. `extract_features` returns the candidates it kept, and their features."""
    tables, targets = [], []
    for _ in range(examples):
        lead, labels = labelled_candidates(make_example(records, random))
        kept, features = extract_features(lead)
        clear = labels[kept] != UNCLEAR
        tables.append(features[clear])
        targets.append(labels[kept][clear])
    table, target = np.concatenate(tables), np.concatenate(targets)
    model = MLPClassifier(units, batch_size=1024, alpha=1e-2, warm_start=True, random_state=0)
    for learning_rate, epochs in SCHEDULE:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            model.set_params(learning_rate_init=learning_rate, max_iter=epochs).fit(table, target)
    print(f"{len(table):,} candidates, {target.mean():.0%} of them beats, loss {model.loss_:.4f}", flush=True)
    layers = [np.column_stack([weights.T, bias]) for weights, bias in zip(model.coefs_, model.intercepts_, strict=True)]
    # Dead units decay towards denormal numbers, which are slow.
    return tuple(np.ascontiguousarray(np.where(np.abs(layer) < 1e-6, 0, layer), np.float32) for layer in layers)


def train(records: list[Record], examples: int) -> dict[str, qrs_classifier.Network]:
    """Train the morphology network, and then the template network on its output."""
    records = [record for record in records if record.name not in NEVER_TRAINED_ON]
    random = np.random.default_rng(0)

    def morphology_features(lead: Lead) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(len(lead[2])), qrs_classifier.morphology_features(*lead)

    first = fit_network(morphology_features, (64, 16), records, examples, random)

    def template_features(lead: Lead) -> tuple[np.ndarray, np.ndarray]:
        hidden, logits = qrs_classifier.run_network(qrs_classifier.morphology_features(*lead), *first)
        return qrs_classifier.template_features(*lead, 0, hidden, logits, qrs_classifier.new_template_bank())[:2]

    second = fit_network(template_features, (32, 16), records, examples, random)
    return {qrs_classifier.MORPHOLOGY_NETWORK: first, qrs_classifier.TEMPLATE_NETWORK: second}


def cross_validate(sets: dict[str, list[Record]], folds: int, examples: int) -> None:
    """Print the F1 score of each database, with each record scored by networks that were trained without it."""
    counts = {name: np.zeros(3, int) for name in sets}
    for fold in range(folds):
        left_out = {name: records[fold::folds] for name, records in sets.items()}
        names = {record.name for records in left_out.values() for record in records}
        training = [record for records in sets.values() for record in records if record.name not in names]
        qrs_classifier.NETWORKS |= train(training, examples)
        for name, records in left_out.items():
            counts[name] += sum(count_matches(r, detect_beats(r.ecg[:, 0], r.rate_hz)) for r in records)
    for name, total in counts.items():
        print(f"{name}: F1 {f1_percent(total):.2f} on records left out, {total[1]} beats missed, {total[2]} false")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", nargs="?", type=Path, default=DEFAULT_DATA, help="holds mitdb and qtdb")
    parser.add_argument("--folds", type=int)
    parser.add_argument("--examples", type=int, default=12_000, help="excerpts of about a minute for each network")
    arguments = parser.parse_args()
    sets = {name: read_set(arguments.data / name) for name in ("mitdb", "qtdb")}
    if arguments.folds:
        cross_validate(sets, arguments.folds, arguments.examples)
        return
    networks = train([*sets["mitdb"], *sets["qtdb"]], arguments.examples)
    layers = {f"{name}_{depth}": layer for name, layers in networks.items() for depth, layer in enumerate(layers)}
    np.savez(Path(qrs_classifier.__file__).with_name("weights.npz"), **layers)


if __name__ == "__main__":
    main()
