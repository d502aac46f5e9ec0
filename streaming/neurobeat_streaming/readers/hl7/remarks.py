"""What was assumed or left out of a stream of messages, each thing said once."""

from collections.abc import Iterable

from neurobeat_streaming.readers.errors import counted, quoted

_MOST_NOTES = 20
_MOST_LABELS = 500
_LABELS_SHOWN = 8


class Remarks:
    def __init__(self) -> None:
        self._notes: dict[str, None] = {}
        self._unknown: dict[str, None] = {}

    def add(self, notes: Iterable[str], unknown: Iterable[str] = ()) -> None:
        for kept, texts, most in ((self._notes, notes, _MOST_NOTES), (self._unknown, unknown, _MOST_LABELS)):
            for text in texts:
                if len(kept) < most:
                    kept[text] = None

    @property
    def notes(self) -> list[str]:
        if not self._unknown:
            return [*self._notes]
        shown = ", ".join(map(quoted, [*self._unknown][:_LABELS_SHOWN]))
        left_out = f"Left out: {counted(len(self._unknown), 'unknown measure')}, such as {shown}."
        return [*self._notes, f"{left_out} --channel LABEL=NAME takes one."]
