"""One column of ECG, at the rate that --rate gives."""

from neurobeat_streaming.core.channels import ChannelError, check_rate, unit_factor
from neurobeat_streaming.readers.errors import counted, refusal
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.sampled import sampled_part
from neurobeat_streaming.readers.source import Channel, Source
from neurobeat_streaming.readers.text.headings import Heading, Holds
from neurobeat_streaming.readers.text.table import Table


def open_ecg_column(table: Table, column: int, heading: Heading, options: ReadOptions) -> Source:
    rate_hz, is_headed = options.rate_hz or 0.0, heading.holds is Holds.ECG
    label = table.layout.columns[column].heading if is_headed else ""
    unit = (
        options.unit_for(label or str(column + 1)) or options.unit_for("ecg") or (heading.unit if is_headed else None)
    )
    try:
        check_rate("ecg", rate_hz)
    except ChannelError as error:
        raise refusal(table.path, f"--rate is out of range: {error}") from error
    try:
        factor = unit_factor("ecg", unit)
    except ChannelError as error:
        raise refusal(table.path, f"the heading cannot be used: {error}") from error

    channels = [Channel("ecg", factor, label or str(column + 1), unit)]
    part = sampled_part(0, rate_hz, range(len(table.rows)), channels, lambda *rows: [table.rows.column(column, *rows)])
    notes = [] if unit else ["It states no unit, and was taken as ECG in mV."]
    if table.blank_lines:
        notes.append(f"Passed over: {counted(table.blank_lines, 'blank line')}. Write NaN for a missing sample.")
    return Source(table.path, "ECG column", [part], part.duration_us, [*notes, *table.notes])
