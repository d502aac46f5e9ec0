"""Where things are in Redis. A partition's keys share a hash tag, so one script may touch them all."""

import zlib
from dataclasses import dataclass

# Part of the stored format: another count would move beds away from their state.
PARTITIONS = 16

LIVE = "neurobeat:{live}:stream"
LIVE_POSITIONS = "neurobeat:{live}:positions"
TALLIES = "neurobeat:{members}:tallies"


@dataclass(frozen=True)
class Partition:
    number: int

    @classmethod
    def of(cls, bed: str) -> "Partition":
        return cls(zlib.crc32(bed.encode()) % PARTITIONS)

    def key(self, name: str) -> str:
        return f"neurobeat:{{p{self.number}}}:{name}"

    def recent(self, state_name: str) -> str:
        return self.key(f"recent:{state_name}")

    def keys(self, *names: str) -> list[str]:
        return [self.key(name) for name in names]


ALL_PARTITIONS = tuple(Partition(number) for number in range(PARTITIONS))


def members_key(role: str) -> str:
    return f"neurobeat:{{members}}:{role}"


def state_field(bed: str, stay_id: str) -> str:
    return f"{bed} {stay_id}"
