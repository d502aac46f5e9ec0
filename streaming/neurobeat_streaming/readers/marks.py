"""What people marked in a recording."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Mark:
    """An event, on the recording's own time line."""

    start_us: int
    end_us: int | None
    name: str
