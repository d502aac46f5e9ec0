"""What an Observation can be of, and its codes."""

from dataclasses import dataclass, fields
from typing import Any

from neurobeat_models import Measures
from neurobeat_streaming.core.trends import trend_unit

LOINC = "http://loinc.org"
UCUM = "http://unitsofmeasure.org"
CATEGORIES = "http://terminology.hl7.org/CodeSystem/observation-category"
CHANNELS, WINDOWS, STAYS = "urn:neurobeat:channel", "urn:neurobeat:window", "urn:neurobeat:stay"

_LOINC_CODES = {
    (CHANNELS, "hr"): "8867-4",
    (CHANNELS, "icp"): "60956-0",
    (CHANNELS, "cpp"): "61017-0",
    (CHANNELS, "abp"): "8478-0",
    (CHANNELS, "etco2"): "19891-1",
    (WINDOWS, "sdnn_ms"): "80404-7",
}
_CHANNEL_TITLES = {
    "hr": "Heart rate",
    "icp": "Intracranial pressure",
    "cpp": "Cerebral perfusion pressure",
    "abp": "Mean arterial pressure",
    "etco2": "End-tidal carbon dioxide",
    "pbto2": "Brain tissue oxygen tension",
    "amp": "Pulse amplitude of ICP",
    "prx": "Pressure reactivity index",
    "rap": "Correlation of ICP with its pulse amplitude",
    "cppopt": "Optimal cerebral perfusion pressure",
    "icp_dose": "ICP dose above 22 mmHg",
}
_MEASURE_TITLES = {field.name: field.metadata["description"] for field in fields(Measures)}
_UCUM_CODES = {"mmHg": "mm[Hg]", "mmHg·h": "mm[Hg].h"}


@dataclass(frozen=True, order=True)
class Quantity:
    """A channel's 10 s mean, or a measure of a valid window."""

    system: str
    name: str

    @property
    def tokens(self) -> list[tuple[str, str]]:
        loinc = _LOINC_CODES.get((self.system, self.name))
        return [*([(LOINC, loinc)] if loinc else []), (self.system, self.name)]

    @property
    def categories(self) -> list[tuple[str, str]]:
        return [(CATEGORIES, "vital-signs")] if self.system == CHANNELS and len(self.tokens) > 1 else []

    @property
    def title(self) -> str:
        return (_CHANNEL_TITLES if self.system == CHANNELS else _MEASURE_TITLES).get(self.name, self.name)

    def of(self, value: float) -> dict[str, Any]:
        """A channel that we do not know is kept as sent, so its unit is not known either."""
        if self.system == WINDOWS:
            label = "ms" if self.name.endswith("_ms") else "1"
        elif self.name in _CHANNEL_TITLES:
            label = trend_unit(self.name) or "1"
        else:
            return {"value": value}
        return {"value": value, "unit": label, "system": UCUM, "code": _UCUM_CODES.get(label, label)}


MEASURED = [
    Quantity(WINDOWS, name) for name in ("d", "d_vlf", "u", "v", "u_plus_v", "lfn", "hfn", "sdnn_ms", "rmssd_ms")
]
