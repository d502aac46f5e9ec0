"""The registry of studies, and the functions that run them by name."""

from collections.abc import Callable, Iterable

from neurobeat_service.research.options import STUDY_TITLES, StudyOptions
from neurobeat_service.research.output import Figure, Study, Theme
from neurobeat_service.research.patient import PatientData
from neurobeat_service.research.plot import draw
from neurobeat_service.research.studies import before_after, daily_volatility, model_quality, plateau_waves
from neurobeat_service.research.studies.inputs import StudyInput, StudyResult

_STUDIES: dict[str, Callable[[StudyInput], StudyResult]] = {
    "plateau_waves": plateau_waves.compute,
    "before_after": before_after.compute,
    "daily_volatility": daily_volatility.compute,
    "model_quality": model_quality.compute,
}
_DEFAULT_OPTIONS = StudyOptions()


def run_studies(
    patient: PatientData, options: StudyOptions = _DEFAULT_OPTIONS, theme: Theme | None = "light"
) -> list[Study]:
    """Run every study. If `theme` is None, no figure is drawn."""
    study_input = StudyInput(patient, options)
    return [_compute_and_draw(name, study_input, theme) for name in STUDY_TITLES]


def run_study(
    name: str, patient: PatientData, options: StudyOptions = _DEFAULT_OPTIONS, theme: Theme | None = "light"
) -> Study:
    """Run one study. If `theme` is None, no figure is drawn."""
    return _compute_and_draw(name, StudyInput(patient, options), theme)


def compute_study(name: str, study_input: StudyInput) -> StudyResult:
    """Compute a study's notes, tables and charts, without drawing."""
    return _STUDIES[name](study_input)


def assemble_study(name: str, result: StudyResult, figures: Iterable[Figure]) -> Study:
    """Combine a study's result with its drawn figures."""
    return Study(name, STUDY_TITLES[name], result.notes, result.tables, list(figures))


def _compute_and_draw(name: str, study_input: StudyInput, theme: Theme | None) -> Study:
    result = compute_study(name, study_input)
    figures = [draw(chart, theme) for chart in result.charts] if theme else []
    return assemble_study(name, result, figures)
