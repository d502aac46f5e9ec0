"""Each person against themselves, as a row of a table and as a panel."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from neurobeat_service.cohort import statistics
from neurobeat_service.studies.charts import Lines
from neurobeat_service.studies.findings import Row
from neurobeat_service.studies.testing import bonferroni
from neurobeat_streaming.core.chunks import Floats

_MOST_FAINT = 30


def as_array(rows: Sequence[Sequence[float | None]], width: int) -> Floats:
    return np.array(rows, np.float64).reshape(-1, width)


def paired_test(pairs: Floats, names: Sequence[str], tests: int = 1) -> Row:
    """Wilcoxon's, on those who have both values. `tests` is how many it is corrected among."""
    outcome = statistics.wilcoxon(pairs := statistics.complete(pairs), tests)
    medians = {f"median_{name}": statistics.median(values) for name, values in zip(names, pairs.T, strict=True)}
    return {"people": len(pairs), **medians, **outcome.cells, "p_bonferroni": bonferroni(outcome.p, tests)}


def with_q(tests: Sequence[Row]) -> list[Row]:
    return [test | {"q": q} for test, q in zip(tests, statistics.q_values([test["p"] for test in tests]), strict=True)]


def courses(values: Floats, ticks: Sequence[str], **frame: Any) -> Lines:
    """A faint line for each of the first people, and the median of all."""
    x, medians = np.arange(len(ticks)), np.array([statistics.median(column) for column in values.T], np.float64)
    faint = [(x, row) for row in values[:_MOST_FAINT]]
    name = f"Median; in grey, {'each person' if len(values) <= _MOST_FAINT else f'the first {_MOST_FAINT} people'}"
    return Lines(ticks=ticks, series={name: (x, medians)}, faint=faint, **frame)
