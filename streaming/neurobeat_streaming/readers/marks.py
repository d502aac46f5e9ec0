"""What people marked in a recording."""

from dataclasses import dataclass

MOST_MARKS = 100_000

_LONGEST_NAME = 100


@dataclass(frozen=True)
class Mark:
    """An event, on the recording's own time line."""

    start_us: int
    end_us: int | None
    name: str

    def delayed(self, by_us: int) -> "Mark":
        return Mark(self.start_us + by_us, None if self.end_us is None else self.end_us + by_us, self.name)


def mark_of(start_us: int, duration_us: int, name: str) -> Mark:
    """With a name that is short, on one line and safe for a terminal."""
    words = "".join(letter if letter.isprintable() else " " for letter in name[:_LONGEST_NAME]).split()
    return Mark(start_us, start_us + duration_us if duration_us > 0 else None, " ".join(words) or "Event")
