"""The windows on each side of one event, and what is worked out from them."""

import math
from dataclasses import dataclass
from functools import cached_property
from statistics import median

from neurobeat_service.studies import testing
from neurobeat_service.studies.charts import Spread
from neurobeat_service.studies.drafts import Inquiry
from neurobeat_service.studies.events import Event
from neurobeat_service.studies.findings import Row
from neurobeat_service.studies.windows import MODELS, separate, spread_of, valid, values_of, within
from neurobeat_streaming.core.chunks import DAY_US
from neurobeat_streaming.core.fitting import WindowFit

SIDES = ("before", "after")
MEASURES = {"tp": "TP", "lf_hf": "B", "lfn": "LFn", "hfn": "HFn", "d": "d", "u_plus_v": "u + v"}
# The chapter's Figure 7 keeps to windows in which both models are valid, but the comparator seldom is.
SETS = (("arfima", "valid"), ("ar", "valid"), ("arfima", "both_valid"), ("ar", "both_valid"))

_SKEWED = ("tp", "lf_hf")
_OF_ARFIMA_ALONE = ("d", "u_plus_v")


@dataclass(frozen=True)
class Sides:
    inquiry: Inquiry
    event: Event

    @cached_property
    def windows(self) -> dict[str, list[WindowFit]]:
        return {side: self._within(side, DAY_US) for side in SIDES}

    @cached_property
    def spreads(self) -> dict[tuple[str, str, str, str], Spread]:
        """By measure, model, set of windows and side."""
        found = {
            (measure, model, which, side): spread_of(_chosen(self.windows[side], which), MODELS[model] + measure)
            for measure in MEASURES
            for model, which in SETS
            for side in SIDES
            if (model, which) == SETS[0] or measure not in _OF_ARFIMA_ALONE
        }
        return {key: spread for key, spread in found.items() if spread}

    @cached_property
    def tests(self) -> list[Row]:
        pairs = [
            (model, name) for model in MODELS for name in MEASURES if model != "ar" or name not in _OF_ARFIMA_ALONE
        ]
        return testing.judged([self._test(model, measure) for model, measure in pairs])

    @cached_property
    def balances(self) -> dict[tuple[str, str], tuple[list[float], list[float]]]:
        """Mean ICP and B of the windows that do not overlap within 12 h, by model and side."""
        return {(model, side): self._balances(model, side) for model in MODELS for side in SIDES}

    @cached_property
    def correlations(self) -> list[Row]:
        pairs = self.balances.items()
        return testing.judged([{"model": m, "side": side, **testing.correlation(*pair)} for (m, side), pair in pairs])

    def _within(self, side: str, length_us: int) -> list[WindowFit]:
        start_us = self.event.start_us - length_us if side == "before" else self.event.end_us
        return within(self.inquiry.windows, start_us, start_us + length_us)

    def _test(self, model: str, measure: str) -> Row:
        name = MODELS[model] + measure
        values = {side: values_of(_tested(self.windows[side], name), name) for side in SIDES}
        medians = {f"median_{side}": median(some) if some else None for side, some in values.items()}
        evened = ([math.log1p(value) for value in some] if measure in _SKEWED else some for some in values.values())
        return {"model": model, "measure": measure, **medians, **testing.shift(*evened)}

    def _balances(self, model: str, side: str) -> tuple[list[float], list[float]]:
        name, subject = f"{MODELS[model]}lf_hf", self.inquiry.subject
        windows = _tested(self._within(side, DAY_US // 2), name)
        icp = [subject.mean("icp", window.start_us, window.end_us) for window in windows]
        pairs = [(x, y) for x, y in zip(icp, values_of(windows, name), strict=True) if x is not None]
        return [x for x, _ in pairs], [y for _, y in pairs]


def _chosen(windows: list[WindowFit], which: str) -> list[WindowFit]:
    return valid(windows, *MODELS) if which == "both_valid" else valid(windows)


def _tested(windows: list[WindowFit], measure: str) -> list[WindowFit]:
    return separate(window for window in valid(windows) if window.measures.get(measure) is not None)
