"""Channel names, units and sample rates."""

import pytest

from neurobeat_streaming.core.channels import (
    ChannelError,
    channel_name,
    check_rate,
    is_ecg,
    split_label,
    unit_factor,
    unit_of,
)

NAMES = {
    "ECG": "ecg",
    "EKG": "ecg",
    "ECG ECG": "ecg",
    "II": "ecg_ii",
    "Lead II": "ecg_ii",
    "ECG lead II": "ecg_ii",
    "ECG1": "ecg_1",
    "MLIII": "ecg_mliii",
    "D3": "ecg_d3",
    "V2-V3": "ecg_v2_v3",
    "mod.V1": "ecg_v1",
    "Chest ECG": "ecg_chest",
    " ICP ": "icp",
    "ART": "abp",
    "ECG HR": "hr",
    "Pleth": "pleth",
    "CVP": "cvp",
}


@pytest.mark.parametrize(("label", "name"), NAMES.items())
def test_a_label_maps_to_a_channel_name_that_maps_to_itself(label, name):
    assert channel_name(label) == channel_name(name) == name


@pytest.mark.parametrize("label", ["", "2nd", "Time", "elapsed_s", "x" * 33, "ecg" + "1" * 29, "é"])
def test_an_unusable_label_is_refused(label):
    with pytest.raises(ChannelError, match="cannot name a channel"):
        channel_name(label)


@pytest.mark.parametrize(
    ("heading", "parts"),
    [
        ("etco2[mm_Hg]", ("etco2", "mm_Hg")),
        ("ekg[]", ("ekg", None)),
        ("ICP (kPa)", ("ICP", "kPa")),
        ("ecg_uV", ("ecg", "uV")),
        ("ECG (II)", ("ECG (II)", None)),
        ("u_plus_v", ("u_plus_v", None)),
    ],
)
def test_a_heading_is_split_into_label_and_unit(heading, parts):
    assert split_label(heading) == parts


def test_only_leads_are_ecg():
    assert [is_ecg(channel_name(label)) for label in ("aVF", "CM5", "ICP", "Vt", "EEG")] == [True, True] + [False] * 3


@pytest.mark.parametrize(
    ("channel", "unit", "factor"),
    [("icp", "kPa", 7.5006), ("icp", "cm H2O", 0.73556), ("ecg_ii", "µV", 1e-3), ("icp", None, 1), ("cbf", "x", 1)],
)
def test_units_are_converted(channel, unit, factor):
    assert unit_factor(channel, unit) == pytest.approx(factor, rel=1e-4)


def test_a_unit_of_another_quantity_is_refused():
    with pytest.raises(ChannelError, match="'mV' is not a unit of icp"):
        unit_factor("icp", "mV")
    assert unit_of("icp") == "mmHg"


@pytest.mark.parametrize(("channel", "rate_hz"), [("ecg", 50), ("icp", 0), ("icp", 1e6), ("abp", float("nan"))])
def test_an_absurd_rate_is_refused(channel, rate_hz):
    with pytest.raises(ChannelError, match="cannot be sampled"):
        check_rate(channel, rate_hz)
