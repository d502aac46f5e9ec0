"""Options, from flags, then NEUROBEAT_* variables, then a TOML file."""

import os
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal

import platformdirs
from pydantic import Field, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from neurobeat_service.errors import RefusalError

PREFIX = "NEUROBEAT_"

Engine = Literal["numba", "arch"]
RepairRule = Literal["pattern", "mad", "median_sd"]


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix=PREFIX, env_ignore_empty=True, frozen=True)

    host: str = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65535)] = 8000
    data_dir: Path = Field(default_factory=lambda: platformdirs.user_data_path("neurobeat"))
    redis_url: SecretStr | None = None
    database_url: SecretStr | None = None
    admin_token: SecretStr | None = None
    workers: bool = True
    fitters: Annotated[int, Field(ge=1, le=64)] = 1
    engine: Engine = "numba"
    repair_rule: RepairRule = "pattern"
    url: str = "http://127.0.0.1:8000"
    token: SecretStr | None = None
    rate: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None
    timezone: str | None = None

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
            PREFIX + name.upper(): value.get_secret_value() if isinstance(value, SecretStr) else str(value)
            for name, value in self
            if value is not None
        }


def load_settings(config: Path | None, **flags: Any) -> Settings:
    in_environment = {name.upper() for name, value in os.environ.items() if value}
    from_file = {name: value for name, value in _read(config).items() if PREFIX + name.upper() not in in_environment}
    try:
        return Settings(**from_file | {name: value for name, value in flags.items() if value is not None})
    except ValidationError as error:
        # Built by hand: pydantic's own text quotes the value, which may be a password.
        problems = (f"The setting {problem['loc'][0]} is wrong: {problem['msg']}." for problem in error.errors())
        raise RefusalError("\n".join(problems)) from None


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
