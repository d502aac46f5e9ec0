"""The studies by name, and how to run them."""

from collections.abc import Callable, Iterable

from neurobeat_service.research.options import TITLES, StudyOptions
from neurobeat_service.research.output import Figure, Study, Theme
from neurobeat_service.research.patient import PatientData
from neurobeat_service.research.plot import draw
from neurobeat_service.research.studies import before_after, daily_volatility, model_quality, plateau_waves
from neurobeat_service.research.studies.inputs import Draft, Inquiry

_STUDIES: dict[str, Callable[[Inquiry], Draft]] = {
    "plateau_waves": plateau_waves.study,
    "before_after": before_after.study,
    "daily_volatility": daily_volatility.study,
    "model_quality": model_quality.study,
}
_USUAL = StudyOptions()


def run_studies(subject: PatientData, options: StudyOptions = _USUAL, theme: Theme | None = "light") -> list[Study]:
    """With no theme, no figure is drawn."""
    inquiry = Inquiry(subject, options)
    return [_run(name, inquiry, theme) for name in TITLES]


def run_study(name: str, subject: PatientData, options: StudyOptions = _USUAL, theme: Theme | None = "light") -> Study:
    return _run(name, Inquiry(subject, options), theme)


def drafted(name: str, inquiry: Inquiry) -> Draft:
    return _STUDIES[name](inquiry)


def finished(name: str, draft: Draft, figures: Iterable[Figure]) -> Study:
    return Study(name, TITLES[name], draft.notes, draft.tables, list(figures))


def _run(name: str, inquiry: Inquiry, theme: Theme | None) -> Study:
    draft = drafted(name, inquiry)
    return finished(name, draft, [draw(chart, theme) for chart in draft.charts] if theme else [])
