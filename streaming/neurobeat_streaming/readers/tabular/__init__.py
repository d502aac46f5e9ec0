"""Readers for tabular files: CSV and other delimited text, RR lists, single ECG columns and Parquet.

`text.open_text` is the entry point for text. It sniffs the layout (`sniff`), and `parser.TextParser` then turns the
file's blocks (`blocks`) into rows, in one of two row formats:

- `list_rows` is for RR lists, beat times and single ECG columns. `rr_lists` and `text` interpret these rows.
- `table_rows` is for tables of signals, whose columns `schema` identifies. `time_axis` converts their timestamps to
  UTC, `sample_rate` finds their rate and gaps, and `signals` builds the channels. Parquet shares these three steps.
"""
