import pytest

from neurobeat_service.errors import UserError
from neurobeat_service.settings import load_settings


def test_flags_beat_variables_which_beat_the_file(tmp_path, monkeypatch):
    config = tmp_path / "neurobeat.toml"
    config.write_text('port = 1\nfitters = 2\nrepair-rule = "mad"\n', encoding="utf-8-sig")
    monkeypatch.setenv("NEUROBEAT_PORT", "3")
    monkeypatch.setenv("NEUROBEAT_FITTERS", "4")
    settings = load_settings(config, port=5, fitters=None)
    assert (settings.port, settings.fitters, settings.repair_rule) == (5, 4, "mad")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("prot = 1", "prot is not a setting"),
        ("port = ", "line 1|end of document"),
        ('redis_url = "hunter2"', "redis://"),
    ],
)
def test_a_wrong_setting_is_named_without_its_value(tmp_path, text, message):
    (tmp_path / "neurobeat.toml").write_text(text)
    with pytest.raises(UserError, match=message) as raised:
        load_settings(tmp_path / "neurobeat.toml")
    assert "hunter2" not in str(raised.value)
