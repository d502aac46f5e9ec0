"""A text file as blocks of whole lines."""

import re
from collections.abc import Iterator
from pathlib import Path

from neurobeat_streaming.readers.errors import refusal
from neurobeat_streaming.readers.text.cells import is_number, tidied
from neurobeat_streaming.readers.text.cut_lines import UNSURE_NOTE, is_cut, may_be_cut
from neurobeat_streaming.readers.text.decoding import open_decoded

ENDLESS_LINE = "it has a line of over a million characters. Put one row on each line."

_BLOCK_CHARACTERS = 1 << 19
_LONGEST_LINE = 1 << 22
_COMPARED_LINES = 200
_FEWEST_IN_A_ROW = 33


class Lines:
    """A last line with no line end is left out if it looks cut off. A list on a single line is turned upright."""

    def __init__(self, path: Path, separator: str | None = None) -> None:
        self._path, self._separator = path, separator
        self.notes: list[str] = []

    def __iter__(self) -> Iterator[list[str]]:
        lines, count = list[str](), 0
        with open_decoded(self._path) as file:
            while text := file.read(_BLOCK_CHARACTERS):
                if lines:
                    yield lines
                if len(rest := file.readline(_LONGEST_LINE)) == _LONGEST_LINE:
                    raise refusal(self._path, ENDLESS_LINE)
                *ended, last = (text + rest).split("\n")
                lines, count = ended + self._if_whole(last, lines[-_COMPARED_LINES:] + ended), count + 1
        yield _upright(lines) if count == 1 else lines

    def _if_whole(self, last: str, earlier: list[str]) -> list[str]:
        if not tidied(last):
            return []
        if is_cut(last, earlier[-_COMPARED_LINES:], self._separator):
            self.notes = ["Its last line looks cut off and was left out."]
            return []
        self.notes = [UNSURE_NOTE] if may_be_cut(last, earlier[-_COMPARED_LINES:], self._separator) else []
        return [last]


def _upright(lines: list[str]) -> list[str]:
    if not 0 < len(filled := [line for line in lines if line.strip()]) <= 2 or (
        len(filled[0]) > 80 and len(filled) > 1
    ):
        return lines
    row = filled[-1].strip(" \t[],;")
    cells = re.split(r"\s*[;\t]\s*" if re.search("[;\t]", row) else r",\s+|\s+" if " " in row else ",", row)
    is_list = len(cells) >= _FEWEST_IN_A_ROW and all(map(is_number, cells[:_FEWEST_IN_A_ROW]))
    return [*filled[:-1], *cells] if is_list else lines
