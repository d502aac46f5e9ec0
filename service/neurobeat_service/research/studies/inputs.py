"""What a study takes, and what it returns before its figures are drawn."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from neurobeat_service.research.charts import Chart
from neurobeat_service.research.options import StudyOptions
from neurobeat_service.research.output import Table
from neurobeat_service.research.patient import PatientData
from neurobeat_service.research.segments import fit_adaptive_segments
from neurobeat_streaming.core.window_fit import WindowFit


@dataclass(frozen=True)
class StudyInput:
    """A patient and the options. Several studies can share one, because adaptive segments are slow to find."""

    patient: PatientData
    options: StudyOptions

    @property
    def is_adaptive(self) -> bool:
        """Whether adaptive segments take the place of the rolling windows."""
        return self.options.segments == "adaptive"

    @cached_property
    def windows(self) -> Sequence[WindowFit]:
        """The windows to study."""
        return fit_adaptive_segments(self.patient) if self.is_adaptive else self.patient.windows

    @property
    def windows_note(self) -> str:
        """A note that tells the reader which windows were studied."""
        kind = "adaptive segments of 512 to 3000 beats" if self.is_adaptive else "the rolling windows, which overlap"
        return f"This study uses {kind}. Each is weighted by its number of beats."


@dataclass(frozen=True)
class StudyResult:
    """A study's notes and tables, and the charts that are still to be drawn."""

    notes: list[str]
    tables: list[Table]  # A study always has the same tables, though they may have no rows.
    charts: list[Chart] = field(default_factory=list)
