"""The names, units and rates that channels may have."""

import re

MIN_RATE_HZ = 1 / 3600
MAX_RATE_HZ = 2000.0
MIN_ECG_RATE_HZ = 100.0

_PRESSURE = {"mmhg": 1.0, "mm_hg": 1.0, "mm[hg]": 1.0, "torr": 1.0, "kpa": 7.500617, "cmh2o": 0.735559}
_PRESSURE |= {"cm_h2o": 0.735559, "cm[h2o]": 0.735559, "mmh2o": 0.0735559, "hpa": 0.7500617, "mbar": 0.7500617}
_VOLTAGE = {"mv": 1.0, "uv": 1e-3, "μv": 1e-3, "v": 1e3, "counts": 1.0, "adu": 1.0, "nu": 1.0, "au": 1.0, "a.u.": 1.0}
_PER_MINUTE = dict.fromkeys(("/min", "1/min", "bpm", "b/min", "beats/min", "{beat}/min", "min-1"), 1.0)
_UNITS = {
    "ecg": ("mV", _VOLTAGE),
    "hr": ("/min", _PER_MINUTE),
    "rr": ("ms", {"ms": 1.0, "s": 1e3}),
    "beats": ("s", {"s": 1.0, "ms": 1e-3}),
    **dict.fromkeys(("icp", "abp", "cpp", "etco2", "pbto2"), ("mmHg", _PRESSURE)),
}
_ALIASES = {
    **dict.fromkeys(("ekg", "ecg_ecg", "ecg_ekg"), "ecg"),
    **dict.fromkeys(("icpm", "micp", "icpmean", "icp_mean", "mean_icp"), "icp"),
    **dict.fromkeys(("pbo2", "ptio2", "pbtio2"), "pbto2"),
    **dict.fromkeys(("art", "map", "abpm", "mabp", "abpmean", "abp_mean", "mean_abp"), "abp"),
    **dict.fromkeys(("artm", "artmean", "art_mean"), "abp"),
    **dict.fromkeys(("heart_rate", "heartrate", "ecg_hr", "ecg_rate"), "hr"),
}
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
_LONGEST_NAME = 32
_RESERVED = {"time", "elapsed_s"}


class ChannelError(ValueError):
    """A name, unit or rate that the channel cannot have."""


def channel_name(label: str) -> str:
    """Our name for a site's label: `ART` is `abp`, and every ECG lead is `ecg` or starts with `ecg_`."""
    name = re.sub(r"[^a-z0-9]+", "_", label.casefold()).strip("_")
    if len(name) <= _LONGEST_NAME:
        name = _ALIASES.get(name) or _lead_name(name) or name
    if not name[:1].isalpha() or len(name) > _LONGEST_NAME or name in _RESERVED:
        raise ChannelError(
            f"{label[:40]!r} cannot name a channel. Use up to 32 letters and digits, a letter first, and not 'time'."
        )
    return name


def split_label(heading: str) -> tuple[str, str | None]:
    """The label and the unit in `icp[mmHg]`, `ICP (kPa)` or `icp_mmHg`. `ECG (II)` has a lead, and no unit."""
    heading = heading.strip()[:200]
    if not (parts := _UNIT_AFTER_LABEL.fullmatch(heading)):
        return heading, None
    unit = parts[parts.lastindex or 0].strip()
    if unit.casefold() != "v" and re.fullmatch(rf"(lead )?{_LEAD}|mean", unit.casefold()):
        return heading, None
    return parts[1].strip(), unit if unit.strip("-") else None


def _lead_name(name: str) -> str | None:
    lead = next(filter(None, (pattern.fullmatch(name) for pattern in _LEAD_LABELS)), None)
    return f"ecg_{lead[1]}" if lead else None


def is_ecg(channel: str) -> bool:
    return channel == "ecg" or channel.startswith("ecg_")


def unit_of(channel: str) -> str | None:
    """The unit that a channel is kept in, if we know the channel."""
    known = _UNITS.get("ecg" if is_ecg(channel) else channel)
    return known[0] if known else None


def unit_factor(channel: str, unit: str | None) -> float:
    """What to multiply values by. With no unit stated, or in a channel that we do not know, they stay as they are."""
    known = _UNITS.get("ecg" if is_ecg(channel) else channel)
    if not unit or known is None:
        return 1.0
    factor = known[1].get(unit.casefold().replace(" ", ""))
    if factor is None:
        raise ChannelError(f"{unit[:40]!r} is not a unit of {channel}. Use one of: {', '.join(known[1])}.")
    return factor


def check_rate(channel: str, rate_hz: float) -> None:
    lowest = MIN_ECG_RATE_HZ if is_ecg(channel) else MIN_RATE_HZ
    if not lowest <= rate_hz <= MAX_RATE_HZ:
        raise ChannelError(f"{channel} cannot be sampled at {rate_hz:g} Hz. Use {lowest:.3g} to {MAX_RATE_HZ:g} Hz.")
