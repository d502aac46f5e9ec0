"""Options, from flags, then NEUROBEAT_* variables, then a TOML file."""

import base64
import json
import os
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import platformdirs
from pydantic import BaseModel, ConfigDict, Field, HttpUrl, SecretStr, ValidationError, field_validator, model_validator
from pydantic_settings import BaseSettings, SettingsConfigDict, SettingsError

from neurobeat_service.errors import RefusalError
from neurobeat_service.settings.access import AccessSettings
from neurobeat_service.settings.exporting import ExportSettings
from neurobeat_service.settings.feeds import FeedSettings
from neurobeat_service.settings.reading import ReadingSettings
from neurobeat_service.thresholds import SomeThresholds
from neurobeat_streaming.core.alerts.thresholds import Thresholds

PREFIX = "NEUROBEAT_"
MIN_SAFE_TOKEN_LENGTH = 20

Engine = Literal["numba", "arch"]
RepairRule = Literal["pattern", "mad", "median_sd"]
Days = Annotated[float | None, Field(gt=0, le=100_000)]


class Webhook(BaseModel):
    """A secret that starts with `whsec_` is base64, as Standard Webhooks has it. Any other is used as it is."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    url: HttpUrl
    secret: Annotated[SecretStr, Field(min_length=16)]
    priorities: list[Literal["high", "medium", "low", "technical"]] = ["high", "medium", "low", "technical"]

    @property
    def key(self) -> bytes:
        secret = self.secret.get_secret_value()
        return (
            base64.b64decode(secret.removeprefix("whsec_") + "==") if secret.startswith("whsec_") else secret.encode()
        )

    @model_validator(mode="after")
    def _has_a_key(self) -> Self:
        if not self.key:
            raise ValueError("the secret holds no key")
        return self


class Settings(BaseSettings, ReadingSettings, FeedSettings, ExportSettings, AccessSettings):
    model_config = SettingsConfigDict(env_prefix=PREFIX, env_ignore_empty=True, frozen=True)

    host: str = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65535)] = 8000
    data_dir: Path = Field(default_factory=lambda: platformdirs.user_data_path("neurobeat"))
    redis_url: SecretStr | None = None
    database_url: SecretStr | None = None
    admin_token: SecretStr | None = None
    workers: bool = True
    most_beds: Annotated[int, Field(ge=1, le=100_000)] = 2000
    log_format: Literal["json", "text"] | None = None
    keep_stays_days: Days = None
    keep_beats_days: Days = None
    keep_audit_days: Days = None
    fitters: Annotated[int, Field(ge=1, le=64)] = 1
    engine: Engine = "numba"
    repair_rule: RepairRule = "pattern"
    url: str = "http://127.0.0.1:8000"
    token: SecretStr | None = None
    thresholds: dict[str, Any] = {}
    webhooks: list[Webhook] = []

    @field_validator("thresholds")
    @classmethod
    def _known_and_in_range(cls, given: dict[str, Any]) -> dict[str, Any]:
        if not given:
            return {}
        checked: dict[str, Any] = SomeThresholds.model_validate(given).model_dump(exclude_none=True)
        Thresholds(**checked).check_order()
        return checked

    @field_validator("data_dir")
    @classmethod
    def _absolute(cls, path: Path) -> Path:
        return path.expanduser().resolve()

    @field_validator("redis_url")
    @classmethod
    def _redis_scheme(cls, url: SecretStr | None) -> SecretStr | None:
        if url and not url.get_secret_value().startswith(("redis://", "rediss://", "unix://")):
            raise ValueError("it must start with redis://, rediss:// or unix://")
        return url

    @field_validator("admin_token", "token")
    @classmethod
    def _fits_a_header(cls, token: SecretStr | None) -> SecretStr | None:
        if token and not all("!" <= letter <= "~" for letter in token.get_secret_value()):
            raise ValueError("a token is ASCII with no spaces")
        return token

    def environment(self) -> dict[str, str]:
        """The variables that give a child process these same settings, and no others."""
        inherited = {name: value for name, value in os.environ.items() if not name.upper().startswith(PREFIX)}
        return inherited | {
            PREFIX + name.upper(): json.dumps(value, default=_text) if isinstance(value, dict | list) else _text(value)
            for name, value in self.model_dump(exclude_none=True).items()
        }


def _text(value: object) -> str:
    return value.get_secret_value() if isinstance(value, SecretStr) else str(value)


def load_settings(config: Path | None, **flags: Any) -> Settings:
    in_environment = {name.upper() for name, value in os.environ.items() if value}
    from_file = {name: value for name, value in _read(config).items() if PREFIX + name.upper() not in in_environment}
    try:
        return Settings(**from_file | {name: value for name, value in flags.items() if value is not None})
    except ValidationError as error:
        # Built by hand: pydantic's own text quotes the value, which may be a password.
        problems = [
            (".".join(map(str, item["loc"])), item["msg"].removeprefix("Value error, ")) for item in error.errors()
        ]
        raise RefusalError("\n".join(f"The setting {name} is wrong: {cause}." for name, cause in problems)) from None
    except SettingsError as error:
        raise RefusalError(f"A {PREFIX} variable must hold JSON: {error}.") from None


def _read(config: Path | None) -> dict[str, Any]:
    if config is None:
        return {}
    try:
        table = tomllib.loads(config.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise RefusalError(f"{config} cannot be read as UTF-8 TOML: {error}") from None
    options = {name.replace("-", "_"): value for name, value in table.items()}
    if unknown := sorted(options.keys() - Settings.model_fields.keys()):
        raise RefusalError(f"{config}: {unknown[0]} is not a setting. Use: {', '.join(Settings.model_fields)}.")
    return options
