"""The chapter's rule for d, which may lie above 0.5 and above 1."""

import math
from typing import NamedTuple

from scipy.fft import rfft

from neurobeat_models.engines import Engine
from neurobeat_models.errors import ModelError
from neurobeat_models.mean.whittle import WIDEST_D
from neurobeat_models.series import Complexes, Floats
from neurobeat_models.settings import FitSettings


class Memory(NamedTuple):
    d: float
    d_se: float
    d_vlf: float
    d_vlf_se: float
    differenced: bool


def estimate_memory(series: Floats, settings: FitSettings, engine: Engine) -> Memory:
    """Estimate d on the differences where a unit root stands, and otherwise on the series."""
    transform = rfft(series)
    vlf = _estimate(transform, len(series), settings.vlf_bandwidth, engine)
    if engine.has_unit_root(series, settings.significance):
        d, d_se = _estimate(rfft(series[1:] - series[:-1]), len(series) - 1, settings.bandwidth, engine)
        if d > settings.overdifferenced_d:
            return Memory(1 + d, d_se, *vlf, differenced=True)
    return Memory(*_estimate(transform, len(series), settings.bandwidth, engine), *vlf, differenced=False)


def _estimate(transform: Complexes, beats: int, bandwidth: float, engine: Engine) -> tuple[float, float]:
    frequencies = math.floor(beats**bandwidth + 1e-9)  # 1024 ** 0.8 is 256 however the platform rounds.
    d = engine.local_whittle(transform[1 : frequencies + 1])
    if not abs(d) < WIDEST_D - 0.01:
        raise ModelError("The intervals have next to no random variation at low frequencies, so d is undefined.")
    return d, 0.5 / math.sqrt(frequencies)
