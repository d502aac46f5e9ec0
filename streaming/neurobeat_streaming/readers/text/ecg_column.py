"""One column of ECG, at the rate that --rate gives."""

from neurobeat_streaming.core.channels import ChannelError, check_rate, unit_factor
from neurobeat_streaming.core.chunks import Chunk, Samples
from neurobeat_streaming.readers.errors import counted, refusal
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.source import Part, Source, samples_before, time_of
from neurobeat_streaming.readers.text.headings import Heading, Holds
from neurobeat_streaming.readers.text.table import Table


def open_ecg_column(table: Table, column: int, heading: Heading, options: ReadOptions) -> Source:
    rate_hz, is_headed = options.rate_hz or 0.0, heading.holds is Holds.ECG
    try:
        check_rate("ecg", rate_hz)
    except ChannelError as error:
        raise refusal(table.path, f"--rate is out of range: {error}") from error
    try:
        factor = unit_factor("ecg", heading.unit if is_headed else None)
    except ChannelError as error:
        raise refusal(table.path, f"the heading cannot be used: {error}") from error

    def read(from_us: int, to_us: int) -> list[Chunk]:
        first, stop = samples_before(from_us, rate_hz), samples_before(to_us, rate_hz)
        return [Samples("ecg", time_of(first, rate_hz), rate_hz, table.rows.column(column, first, stop) * factor)]

    part = Part(0, time_of(len(table.rows), rate_hz), {"ecg": rate_hz}, read)
    notes = [] if is_headed and heading.unit else ["It states no unit, and was taken as ECG in mV."]
    if table.blank_lines:
        notes.append(f"Passed over: {counted(table.blank_lines, 'blank line')}. Write NaN for a missing sample.")
    return Source(table.path, "ECG column", [part], part.duration_us, [*notes, *table.notes])
