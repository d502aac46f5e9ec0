"""The choices that the heart stage leaves open."""

from dataclasses import dataclass

from neurobeat_streaming.core.saving import saved

REPAIR_RULES = ("pattern", "mad", "median_sd")


@saved(name="HeartSettings")
@dataclass(frozen=True)
class HeartSettings:
    """The first window closes at `shortest_window_beats`. It grows to `longest_window_beats`, and then slides."""

    repair_rule: str = "pattern"
    shortest_window_beats: int = 1024
    longest_window_beats: int = 2048
    hop_beats: int = 64
    largest_repaired_share: float = 0.05
    longest_gap_s: float = 10.0

    def __post_init__(self) -> None:
        if self.repair_rule not in REPAIR_RULES:
            raise ValueError(f"{self.repair_rule!r} is not a repair rule. Use one of: {', '.join(REPAIR_RULES)}.")
        if not 1 <= self.hop_beats <= self.shortest_window_beats <= self.longest_window_beats:
            raise ValueError(
                f"A hop of {self.hop_beats} beats and windows of {self.shortest_window_beats} to "
                f"{self.longest_window_beats} do not fit together. Use 1 <= hop <= shortest <= longest."
            )
        if not 0 <= self.largest_repaired_share <= 1:
            raise ValueError(f"largest_repaired_share is {self.largest_repaired_share}. Use 0 to 1.")
        if not 0 <= self.longest_gap_s <= 600:
            raise ValueError(f"longest_gap_s is {self.longest_gap_s}. Use 0 to 600.")
