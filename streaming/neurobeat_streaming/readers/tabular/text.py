"""The reader of text files, which decides whether a file is a signal table, a list of beats or one column of ECG.

Where the headings, the values and --rate do not agree, it raises an error that asks the user.

In a column with no heading, the range of the values cannot tell an ECG from RR intervals, because an ECG may sit near
0.8 mV or near 1024 counts. The shape of the series decides.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neurobeat_streaming.core.channels import ChannelError, check_rate, split_label, unit_factor
from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.errors import ReadError, format_count, read_error
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.source import ChannelMapping, SourceFile, make_sampled_part
from neurobeat_streaming.readers.tabular.cells import ColumnContent, ColumnHeading, parse_heading
from neurobeat_streaming.readers.tabular.datetimes import has_zone
from neurobeat_streaming.readers.tabular.list_rows import ParsedList, read_list
from neurobeat_streaming.readers.tabular.rr_lists import (
    interval_unit_s,
    is_beats_export,
    open_beat_times,
    open_beats_export,
    open_rr_list,
)
from neurobeat_streaming.readers.tabular.sniff import ColumnType, is_signal_table, sniff_file

_MIN_VALUES = 150
# The score that shows QRS complexes, for each number of values that are averaged first. Averaging takes noise and
# mains hum out of an ECG, but it also smooths RR intervals, so it needs a higher score.
_MIN_SCORES = {1: 1.35, 2: 1.55, 5: 1.55}
_BURSTINESS_WEIGHT = 1.5
_ENVELOPE_SAMPLES = 8
_MIN_PERIOD_SAMPLES = 20

_EXCERPT_COUNT = 9
_EXCERPT_ROWS = 8192
_MAX_LABEL_CODE = 50
_MAX_DISTINCT_LABEL_CODES = 12


def is_waveform(excerpts: list[Floats]) -> bool | None:
    """Whether at least half of a column's excerpts look like ECG. Return None if they are too short or too flat."""
    usable = [excerpt for excerpt in excerpts if len(excerpt) >= _MIN_VALUES and np.ptp(excerpt) > 0]
    votes = [
        any(_has_qrs_complexes(_block_means(excerpt, size), min_score) for size, min_score in _MIN_SCORES.items())
        for excerpt in usable
    ]
    return sum(votes) >= len(votes) / 2 if votes else None


def _block_means(values: Floats, size: int) -> Floats:
    means: Floats = values[: len(values) // size * size].reshape(-1, size).mean(axis=1)
    return means


def _has_qrs_complexes(values: Floats, min_score: float) -> bool:
    """Whether the values change in short bursts that run one way for several samples, or that recur periodically.

    RR intervals change all the time, or else by single ectopic beats, where each step is undone by the next.
    """
    if len(values) < _MIN_VALUES:
        return False
    slopes = _clip_outliers(values[2:] - values[:-2])
    energy = np.sort(slopes**2)
    if not energy.any():
        return False
    burstiness = energy[-len(energy) // 10 :].sum() / energy.sum()  # The share of the steepest tenth of the slopes.
    step_correlation = _autocorrelation(_clip_outliers(np.diff(values)))[1]
    if step_correlation + _BURSTINESS_WEIGHT * burstiness > min_score:
        return True
    is_periodic = _periodicity(slopes) > 0.3 + 5 / np.sqrt(len(values))
    return bool(is_periodic and burstiness > 0.35 and _autocorrelation(values)[1] > 0.5)


def _clip_outliers(values: Floats) -> Floats:
    limit = float(np.quantile(np.abs(values), 0.99))
    return np.clip(values, -limit, limit)


def _periodicity(slopes: Floats) -> float:
    """Return the peak autocorrelation of the slopes' envelope, beyond its first zero crossing."""
    correlations = _autocorrelation(np.convolve(np.abs(slopes), np.ones(_ENVELOPE_SAMPLES), "valid"))
    min_lag = max(int(np.argmax(correlations < 0)), _MIN_PERIOD_SAMPLES)
    return float(correlations[min_lag : len(slopes) // 2].max(initial=0))


def _autocorrelation(values: Floats) -> Floats:
    size = 1 << (len(values) - 1).bit_length()
    power = np.abs(np.fft.rfft(values - values.mean(), 2 * size)) ** 2
    covariances = np.fft.irfft(power)[: len(values)]
    return covariances / covariances[0] if covariances[0] > 0 else covariances


def open_text(path: Path, options: ReadOptions) -> SourceFile:
    """Open a text file of numbers, whatever it holds."""
    head_lines, layout = sniff_file(path, options)
    if layout is None:
        raise read_error(path, "it holds no rows of numbers. Name a table of signals, an ECG column or an RR list.")
    if is_beats_export(path, [column.heading for column in layout.columns]):
        return _open_beats_export(read_list(path, layout, options))
    if not is_signal_table(layout, options) and (source := _open_list(read_list(path, layout, options), options)):
        return source
    from neurobeat_streaming.readers.tabular.table_rows import open_table

    return open_table(path, head_lines, layout, options)


@dataclass(frozen=True)
class _ColumnSample:
    """A numeric column of a list, and a sample of its values."""

    index: int
    heading: ColumnHeading
    excerpts: list[Floats]  # Runs of consecutive values from all over the column, without the missing ones.
    row_count: int

    @property
    def values(self) -> Floats:
        return np.concatenate(self.excerpts)

    @property
    def steps(self) -> Floats:
        return np.concatenate([np.diff(excerpt) for excerpt in self.excerpts])

    @property
    def is_row_counter(self) -> bool:
        steps = self.steps
        return bool(len(steps) and np.all(steps == 1) and np.ptp(self.values) == self.row_count - 1)

    @property
    def is_in_rr_range(self) -> bool:
        return interval_unit_s(self.values) is not None

    @property
    def is_times(self) -> bool:
        """Whether the values keep rising, as times or row numbers do."""
        steps = self.steps
        if not (len(steps) and np.mean(steps < 0) < 0.02 and np.mean(steps > 0) > 0.25):
            return False
        # A few RR intervals can rise by chance, but only by a little.
        return len(steps) > 30 or not self.is_in_rr_range or bool(np.median(steps) > 0.05 * np.median(self.values))

    @property
    def is_label_codes(self) -> bool:
        """Whether the values are a few small integers, such as the codes of beat types."""
        values = self.values
        are_small_integers = np.all(values == np.round(values)) and np.all(np.abs(values) < _MAX_LABEL_CODE)
        return bool(are_small_integers and len(np.unique(values)) <= _MAX_DISTINCT_LABEL_CODES)


def _open_beats_export(parsed: ParsedList) -> SourceFile:
    # A spreadsheet may have saved the times again without their date or their zone.
    time_column = parsed.layout.columns[0]
    has_clock = time_column.date_format and has_zone(time_column.example)
    elapsed_s = parsed.rows.column(1)
    times_s = parsed.rows.column(0) if has_clock else np.full_like(elapsed_s, np.nan)
    return open_beats_export(parsed.path, times_s, elapsed_s)


def _open_list(parsed: ParsedList, options: ReadOptions) -> SourceFile | None:
    """Open beat times, RR intervals or one column of ECG. Return None if the values show a table of signals."""
    types = [column.type for column in parsed.layout.columns]
    timestamp_columns = [index for index, kind in enumerate(types) if kind is ColumnType.TIMESTAMP]
    samples = [_sample_column(parsed, index, options) for index, kind in enumerate(types) if kind is ColumnType.NUMBER]
    times = [sample for sample in samples if sample.is_times]
    values = [sample for sample in samples if not sample.is_times]
    if not values:
        chosen = next((sample for sample in times if not sample.is_row_counter), times[-1])
        if timestamp_columns and chosen.heading.name and chosen.heading.holds is ColumnContent.UNKNOWN:
            return None
        return open_beat_times(parsed, chosen.index, chosen.heading, options)

    time_columns = timestamp_columns + [sample.index for sample in times if not sample.is_row_counter]
    is_single_column = len(values) == 1 and not time_columns
    if rr := _find_rr_column(parsed.path, values, options, is_single_column=is_single_column):
        return open_rr_list(parsed, rr.index, rr.heading, time_columns, options)
    if not is_single_column:
        return None
    if options.rate_hz is None:
        raise _missing_rate_error(parsed.path, values[0])
    return _open_ecg_column(parsed, values[0], options.rate_hz, options)


def _sample_column(parsed: ParsedList, index: int, options: ReadOptions) -> _ColumnSample:
    row_count = len(parsed.rows)
    starts = np.unique(np.linspace(0, max(row_count - _EXCERPT_ROWS, 0), _EXCERPT_COUNT).astype(int))
    runs = (parsed.rows.column(index, start, start + _EXCERPT_ROWS) for start in starts)
    heading = parse_heading(_apply_flags(parsed.layout.columns[index].heading, index, options))
    return _ColumnSample(index, heading, [run[np.isfinite(run)] for run in runs], row_count)


def _apply_flags(heading: str, index: int, options: ReadOptions) -> str:
    """Rewrite a heading with the name that --channel gives and the unit that --unit gives."""
    label, unit = split_label(heading or str(index + 1))
    given_name = options.name_for(label)
    given_unit = options.unit_for(label)
    if not given_name and not given_unit:
        return heading
    return f"{given_name or label} [{given_unit or unit or ''}]"


def _find_rr_column(
    path: Path, samples: list[_ColumnSample], options: ReadOptions, *, is_single_column: bool
) -> _ColumnSample | None:
    """Find the column of RR intervals, by its heading or else by its values."""
    for sample in samples:
        if sample.heading.holds is ColumnContent.RR:
            return sample
    if any(sample.heading.holds is ColumnContent.ECG for sample in samples):
        return None
    candidates = [one for one in samples if one.heading.holds is not ColumnContent.OTHER_SIGNAL and one.is_in_rr_range]
    if len(candidates) > 1:
        candidates = [sample for sample in candidates if not sample.is_label_codes]
    if len(candidates) != 1:
        return None
    rr = candidates[0]
    looks_like_ecg = is_waveform(rr.excerpts)
    if looks_like_ecg:
        return None
    # Beside RR there may be labels and the heart rate. Any other column might be a second signal.
    others = [sample for sample in samples if not sample.is_in_rr_range and not sample.is_label_codes]
    if not all(_is_heart_rate(sample, rr) for sample in others):
        return None
    if options.rate_hz and is_single_column:
        if looks_like_ecg is None:
            return None
        reason = "it looks like RR intervals, so leave out --rate. If it is ECG, add 'ecg' as its first line."
        raise read_error(path, reason)
    return rr


def _is_heart_rate(sample: _ColumnSample, rr: _ColumnSample) -> bool:
    """Whether a column is the heart rate in bpm. Its product with RR in seconds is then about 60."""
    product = np.median(sample.values) * np.median(rr.values) * (interval_unit_s(rr.values) or 0)
    return bool(54 < product < 66)


def _missing_rate_error(path: Path, sample: _ColumnSample) -> ReadError:
    looks_like_ecg = sample.heading.holds is ColumnContent.ECG or is_waveform(sample.excerpts)
    finding = "it looks like ECG" if looks_like_ecg else "its values are not RR intervals in s or ms"
    advice = " If it is an RR list, add 'rr' as its first line." if sample.is_in_rr_range else ""
    return read_error(path, f"{finding}. To read it as ECG, give its samples per second with --rate.{advice}")


def _open_ecg_column(parsed: ParsedList, sample: _ColumnSample, rate_hz: float, options: ReadOptions) -> SourceFile:
    index = sample.index
    label = str(index + 1)
    stated_unit = None
    if sample.heading.holds is ColumnContent.ECG:
        label = parsed.layout.columns[index].heading or label
        stated_unit = sample.heading.unit
    unit = options.unit_for(label) or options.unit_for("ecg") or stated_unit
    try:
        check_rate("ecg", rate_hz)
    except ChannelError as error:
        raise read_error(parsed.path, f"--rate is out of range: {error}") from error
    try:
        factor = unit_factor("ecg", unit)
    except ChannelError as error:
        raise read_error(parsed.path, f"the heading cannot be used: {error}") from error

    def fetch(first: int, stop: int) -> list[Floats]:
        return [parsed.rows.column(index, first, stop)]

    part = make_sampled_part(0, rate_hz, range(len(parsed.rows)), [ChannelMapping("ecg", factor, label, unit)], fetch)
    notes = [] if unit else ["It states no unit, and was taken as ECG in mV."]
    if parsed.blank_lines:
        notes.append(f"Passed over: {format_count(parsed.blank_lines, 'blank line')}. Write NaN for a missing sample.")
    return SourceFile(parsed.path, "ECG column", [part], part.duration_us, [*notes, *parsed.notes])
