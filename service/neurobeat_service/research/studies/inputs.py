"""What a study works from, and what it answers before its figures are drawn."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from neurobeat_service.research.options import StudyOptions
from neurobeat_service.research.output import Chart, Table
from neurobeat_service.research.patient import PatientData
from neurobeat_service.research.windows import adaptive_windows
from neurobeat_streaming.core.window_fit import WindowFit


@dataclass(frozen=True)
class Inquiry:
    """The studies of one inquiry share its windows, which are slow to find if adaptive."""

    subject: PatientData
    options: StudyOptions

    @property
    def is_adaptive(self) -> bool:
        return self.options.segments == "adaptive"

    @cached_property
    def windows(self) -> Sequence[WindowFit]:
        return adaptive_windows(self.subject) if self.is_adaptive else self.subject.windows

    @property
    def basis(self) -> str:
        if self.is_adaptive:
            return "Windows are adaptive segments of 512 to 3000 beats, weighted by their beats."
        return "Windows are the rolling ones, which overlap, weighted by their beats."


@dataclass(frozen=True)
class Draft:
    """A study always has the same tables, though they may have no rows."""

    notes: list[str]
    tables: list[Table]
    charts: list[Chart] = field(default_factory=list)
