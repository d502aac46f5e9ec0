"""The table of channels, with the names, units and sample rates that a channel may have.

Readers, alerts, exports, FHIR, reports and the dashboard all read `CHANNELS`. A channel with no row is still stored,
under its own name and as it was sent.
"""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field

from neurobeat_models.display import ChartPlace, Display, TilePlace

MIN_RATE_HZ = 1 / 3600
MAX_RATE_HZ = 2000.0
MIN_ECG_RATE_HZ = 100.0
# A slower signal is a numeric.
MIN_WAVEFORM_HZ = 10.0

_TO_MMHG = {
    **dict.fromkeys(("mmhg", "mm_hg", "mm[hg]", "torr"), 1.0),
    "kpa": 7.500617,
    **dict.fromkeys(("cmh2o", "cm_h2o", "cm[h2o]"), 0.735559),
    "mmh2o": 0.0735559,
    **dict.fromkeys(("hpa", "mbar"), 0.7500617),
}
# The detector does not depend on the scale, so an ECG may also come in arbitrary units.
_TO_MV = {"mv": 1.0, "uv": 1e-3, "μv": 1e-3, "v": 1e3, **dict.fromkeys(("counts", "adu", "nu", "au", "a.u."), 1.0)}
_TO_PER_MINUTE = dict.fromkeys(("/min", "1/min", "bpm", "b/min", "beats/min", "{beat}/min", "min-1"), 1.0)


@dataclass(frozen=True)
class ChannelDefinition:
    """All that is known about one channel."""

    display: Display
    # The full name, as FHIR shows it.
    title: str | None = None
    # For each accepted unit, in lower case, the factor to the unit of `display`. Without any, values stay as sent.
    unit_factors: Mapping[str, float] = field(default_factory=dict)
    # Other names that sites give the channel, in lower case with underscores.
    aliases: tuple[str, ...] = ()
    # The codes and labels that identify it in OBX-3 of an HL7 message, in upper case.
    hl7_codes: tuple[str, ...] = ()
    loinc: str | None = None
    # Whether neurobeat computes it when the feed does not supply it.
    computed: bool = False
    # What `signal_lost` and `signal_poor` call the channel. Without this, its loss raises no alert.
    signal_name: str | None = None

    @property
    def plain_label(self) -> str:
        """The label without subscripts, for messages that other systems show."""
        return unicodedata.normalize("NFKC", self.display.label)


# The channels that have 10 s means, in the order of the exported columns. Add a new one at the end.
CHANNELS = {
    "icp": ChannelDefinition(
        Display(
            "ICP",
            "mmHg",
            digits=0,
            help="Intracranial pressure: the pressure inside the skull, averaged over 10 s.",
            chart=ChartPlace(panel=1, range=(0, 100)),
            tile=TilePlace(cell=1, range=(0, 30)),
            summarised=True,
        ),
        title="Intracranial pressure",
        unit_factors=_TO_MMHG,
        aliases=("icpm", "micp", "icpmean", "icp_mean", "mean_icp"),
        hl7_codes=("60956-0", "ICP", "ICPM", "ICP_M", "ICP_MEAN"),
        loinc="60956-0",
        signal_name="ICP",
    ),
    "abp": ChannelDefinition(
        Display("ABP", "mmHg", digits=0, help="Arterial blood pressure, averaged over 10 s.", summarised=True),
        title="Mean arterial pressure",
        unit_factors=_TO_MMHG,
        aliases=("art", "map", "abpm", "mabp", "abpmean", "abp_mean", "mean_abp", "artm", "artmean", "art_mean"),
        hl7_codes=("8478-0", "ABP", "ART", "MAP", "ABPM", "ABP_M", "ABP_MEAN", "ARTM", "ART_M", "ART_MEAN"),
        loinc="8478-0",
        signal_name="Arterial pressure",
    ),
    "cpp": ChannelDefinition(
        Display(
            "CPP",
            "mmHg",
            digits=0,
            help="Cerebral perfusion pressure: mean arterial pressure minus ICP.",
            chart=ChartPlace(panel=1, range=(0, 100), line=1),
            tile=TilePlace(cell=2, range=(50, 100)),
            summarised=True,
        ),
        title="Cerebral perfusion pressure",
        unit_factors=_TO_MMHG,
        hl7_codes=("153604", "MDC_PRESS_CEREB_PERF", "61017-0", "CPP"),
        loinc="61017-0",
        computed=True,
        signal_name="CPP",
    ),
    "hr": ChannelDefinition(
        Display(
            "HR",
            "/min",
            digits=0,
            help="Heart rate, in beats per minute.",
            chart=ChartPlace(panel=4, range=(60, 100)),
            tile=TilePlace(cell=3, range=(50, 110)),
            summarised=True,
        ),
        title="Heart rate",
        unit_factors=_TO_PER_MINUTE,
        aliases=("heart_rate", "heartrate", "ecg_hr", "ecg_rate"),
        hl7_codes=("147842", "MDC_ECG_HEART_RATE", "MDC_ECG_CARD_BEAT_RATE", "8867-4", "HR"),
        loinc="8867-4",
        computed=True,
    ),
    "amp": ChannelDefinition(Display("AMP", "mmHg"), title="Pulse amplitude of ICP", computed=True),
    "prx": ChannelDefinition(
        Display(
            "PRx",
            help="Pressure reactivity index: how closely ICP follows arterial pressure. "
            "Above about 0.3, autoregulation is impaired.",
            chart=ChartPlace(panel=3, range=(-1, 1)),
            tile=TilePlace(cell=4, range=(-1, 1)),
            summarised=True,
        ),
        title="Pressure reactivity index",
        computed=True,
    ),
    "rap": ChannelDefinition(Display("RAP"), title="Correlation of ICP with its pulse amplitude", computed=True),
    "cppopt": ChannelDefinition(
        Display(
            "CPPopt",
            "mmHg",
            digits=0,
            help="Optimal CPP: the CPP at which PRx was lowest in recent hours. "
            "Autoregulation worked best at this CPP.",
        ),
        title="Optimal cerebral perfusion pressure",
        computed=True,
    ),
    "icp_dose": ChannelDefinition(
        Display("ICP dose", "mmHg·h", digits=1), title="ICP dose above 22 mmHg", computed=True
    ),
    "etco2": ChannelDefinition(
        Display("EtCO₂", "mmHg", digits=0),
        title="End-tidal carbon dioxide",
        unit_factors=_TO_MMHG,
        hl7_codes=("151708", "MDC_CONC_AWAY_CO2_ET", "MDC_AWAY_CO2_ET", "ETCO2"),
        loinc="19891-1",
    ),
    "pbto2": ChannelDefinition(
        Display(
            "PbtO₂",
            "mmHg",
            digits=0,
            help="Brain tissue oxygen: the oxygen pressure in the tissue around the probe.",
            chart=ChartPlace(panel=2, range=(0, 40)),
            summarised=True,
        ),
        title="Brain tissue oxygen tension",
        unit_factors=_TO_MMHG,
        aliases=("pbo2", "ptio2", "pbtio2"),
        hl7_codes=("PBTO2",),
        signal_name="PbtO2",
    ),
    "cbf": ChannelDefinition(Display("CBF")),
}

# The inputs of the heart stage, which give beats and have no 10 s means. `ecg` stands for every lead.
HEART_INPUTS = {
    "ecg": ChannelDefinition(
        Display("ECG", "mV"), unit_factors=_TO_MV, aliases=("ekg", "ecg_ecg", "ecg_ekg"), signal_name="The ECG"
    ),
    "rr": ChannelDefinition(Display("RR", "ms"), unit_factors={"ms": 1.0, "s": 1e3}),
    "beats": ChannelDefinition(Display("Beat times", "s"), unit_factors={"s": 1.0, "ms": 1e-3}),
}

CHARTED_CHANNELS = tuple(name for name, channel in CHANNELS.items() if channel.display.chart)
TILE_CHANNELS = tuple(name for name, channel in CHANNELS.items() if channel.display.tile)
SUMMARISED_CHANNELS = tuple(name for name, channel in CHANNELS.items() if channel.display.summarised)

_DEFINITIONS = CHANNELS | HEART_INPUTS
_ALIASES = {alias: name for name, channel in _DEFINITIONS.items() for alias in channel.aliases}
# Standard, Frank, EASI and Holter leads; D1 to D4 are the European names of the limb leads.
_LEAD = r"(?:i{1,3}|av[rlf]|v[1-9]?|v[1-6]r|v[xyz]|d[1-4]|mcl[1-6]?|mli{1,3}|(?:ml|mv|cm|cc|cs)[1-6]|a_[is]|e_s)"
_LEAD_LABELS = [
    re.compile(pattern)
    for pattern in (
        r"e[ck]g_?(?:lead_?(?=\w))?(\w+)",
        r"lead_?(\d+)",
        rf"(?:lead_?|mod_)?({_LEAD}(?:_{_LEAD})?)",
        r"(\w+)_e[ck]g",
    )
]
_UNIT_AFTER_LABEL = re.compile(
    r"(.+?)(?:\s*\[(.*)\]|\s*\((.*)\)|[ _,/]+(mm_?hg|kpa|cm_?h2o|[muµμ]v|bpm)| (1?/min|%|cm/s|°c))", re.IGNORECASE
)
_MAX_NAME_LENGTH = 32
# These name the time columns of exports.
_RESERVED_NAMES = {"time", "elapsed_s"}


class ChannelError(ValueError):
    """A name, unit or rate that the channel cannot have."""


def channel_name(label: str) -> str:
    """Turn a site's label into a channel name: `ART` is `abp`, and every ECG lead is `ecg` or starts with `ecg_`."""
    name = re.sub(r"[^a-z0-9]+", "_", label.casefold()).strip("_")
    if len(name) <= _MAX_NAME_LENGTH:
        name = _ALIASES.get(name) or _lead_name(name) or name
    if not name[:1].isalpha() or len(name) > _MAX_NAME_LENGTH or name in _RESERVED_NAMES:
        raise ChannelError(
            f"{label[:40]!r} cannot name a channel. Use up to 32 letters and digits, a letter first, and not 'time'."
        )
    return name


def split_label(heading: str) -> tuple[str, str | None]:
    """Split a heading such as `icp[mmHg]`, `ICP (kPa)` or `icp_mmHg` into its label and its unit.

    `ECG (II)` names a lead, and has no unit.
    """
    heading = heading.strip()[:200]
    parts = _UNIT_AFTER_LABEL.fullmatch(heading)
    if not parts:
        return heading, None
    unit = parts[parts.lastindex or 0].strip()
    if unit.casefold() != "v" and re.fullmatch(rf"(lead )?{_LEAD}|mean", unit.casefold()):
        return heading, None
    return parts[1].strip(), unit if unit.strip("-") else None


def is_ecg(channel: str) -> bool:
    """Whether the channel is an ECG lead."""
    return channel == "ecg" or channel.startswith("ecg_")


def unit_of(channel: str) -> str | None:
    """The unit that a channel's input is converted to, or None if it is kept as sent."""
    definition = _definition(channel)
    return definition.display.unit if definition and definition.unit_factors else None


def unit_factor(channel: str, unit: str | None) -> float:
    """The factor that converts values to the channel's own unit. It is 1 with no unit or for an unknown channel."""
    definition = _definition(channel)
    if not unit or not definition or not definition.unit_factors:
        return 1.0
    factors = definition.unit_factors
    factor = factors.get(unit.casefold().replace(" ", ""))
    if factor is None:
        raise ChannelError(f"{unit[:40]!r} is not a unit of {channel}. Use one of: {', '.join(factors)}.")
    return factor


def check_rate(channel: str, rate_hz: float) -> None:
    """Raise `ChannelError` if the channel cannot have this sample rate."""
    min_hz = MIN_ECG_RATE_HZ if is_ecg(channel) else MIN_RATE_HZ
    if not min_hz <= rate_hz <= MAX_RATE_HZ:
        raise ChannelError(f"{channel} cannot be sampled at {rate_hz:g} Hz. Use {min_hz:.3g} to {MAX_RATE_HZ:g} Hz.")


def _definition(channel: str) -> ChannelDefinition | None:
    return _DEFINITIONS.get("ecg" if is_ecg(channel) else channel)


def _lead_name(name: str) -> str | None:
    for pattern in _LEAD_LABELS:
        if lead := pattern.fullmatch(name):
            return f"ecg_{lead[1]}"
    return None
