"""Finds the few seconds of a pressure waveform that a cough, a movement or a knock on the line has disturbed."""

from dataclasses import dataclass, field
from statistics import median

from neurobeat_streaming.core.saving import saved

_TIMES_USUAL = 1.5
_REMEMBERED_STEPS = 6
# Ranks among a step's ten seconds. The eighth holds an upstroke even in bradycardia. Nothing up to the fifth is ever
# removed, so a pulse that has grown for good stays, and half of every step does.
_USUAL_RANK, _KEPT_RANK = 7, 4


@saved(name="Disturbance")
@dataclass
class Disturbance:
    """A second is disturbed if the pressure travels much further in it than it lately has."""

    travels: list[float] = field(default_factory=list)

    def find(self, travels: list[float]) -> frozenset[int]:
        ranked = sorted(travels)
        usual = max(median(self.travels), ranked[_KEPT_RANK]) if self.travels else 0.0
        self.travels = [*self.travels[1 - _REMEMBERED_STEPS :], ranked[_USUAL_RANK]]
        if not usual or ranked[-1] <= _TIMES_USUAL * usual:
            return frozenset()
        return frozenset(second for second, travel in enumerate(travels) if travel > _TIMES_USUAL * usual)
