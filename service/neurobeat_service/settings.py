"""Who may connect, and how.

The rolling export.

The feeds that need no token: the watched folder and HL7.

How a site's files and feeds are to be understood.

Thresholds as people give them, in the configuration or through the API.

Options, from flags, then NEUROBEAT_* variables, then a TOML file.
"""

import base64
import ipaddress
import json
import os
import re
import tomllib
from dataclasses import fields
from ipaddress import ip_network
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import platformdirs
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    HttpUrl,
    SecretStr,
    ValidationError,
    ValidationInfo,
    create_model,
    field_validator,
    model_validator,
)
from pydantic_settings import BaseSettings, SettingsConfigDict, SettingsError

from neurobeat_service.errors import UserError
from neurobeat_streaming.core.alerts.thresholds import Thresholds

if TYPE_CHECKING:
    from neurobeat_streaming.readers import ReadOptions

_ORIGIN = re.compile(r"(https?)://([a-z0-9_.-]+|\[[0-9a-f:]+\])(?::([0-9]{1,5}))?/?")


class AccessSettings(BaseModel):
    tls_cert: Path | None = None
    tls_key: Path | None = None
    ca_cert: Path | None = None
    proxies: list[str] = []
    origins: list[str] = []

    @field_validator("tls_cert", "tls_key", "ca_cert")
    @classmethod
    def _from_anywhere(cls, path: Path | None) -> Path | None:
        return path and path.expanduser().absolute()

    @field_validator("proxies")
    @classmethod
    def _networks(cls, proxies: list[str]) -> list[str]:
        # uvicorn would take a host name, and never match it.
        try:
            return [str(ipaddress.ip_network(proxy, strict=False)) for proxy in proxies]
        except ValueError:
            raise ValueError("give an address or a network, such as 10.0.0.5 or 10.0.0.0/24") from None

    @field_validator("origins")
    @classmethod
    def _as_browsers_write_them(cls, origins: list[str]) -> list[str]:
        return [_origin(origin) for origin in origins]


def _origin(given: str) -> str:
    if not (match := _ORIGIN.fullmatch(given.strip().lower())):
        raise ValueError("give a site with no path or wildcard, such as https://ward.example.org")
    scheme, host, port = match.groups()
    return f"{scheme}://{host}" + ("" if port in (None, {"http": "80", "https": "443"}[scheme]) else f":{port}")


ExportFormat = Literal["csv", "icm-text", "icm-hdf5", "parquet"]
TableName = Literal["trends", "windows", "beats", "alerts", "events"]
DecimalMark = Literal["point", "comma"]


class ExportSettings(BaseModel):
    export_dir: Path | None = None
    export_decimal: DecimalMark = "point"
    export_group_read: bool = False

    @field_validator("export_dir")
    @classmethod
    def _absolute_export_dir(cls, path: Path | None) -> Path | None:
        return path and path.expanduser().resolve()

    @model_validator(mode="after")
    def _apart_from_the_watched_folder(self) -> Self:
        if self.export_dir and (watch := getattr(self, "watch", None)):
            watched = watch.expanduser().resolve()
            if self.export_dir.is_relative_to(watched) or watched.is_relative_to(self.export_dir):
                raise UserError(
                    f"--export-dir {self.export_dir} overlaps --watch {watched}, so results would be read back as "
                    "a feed. Set two separate folders."
                )
        return self


class FeedSettings(BaseModel):
    """`bed_names` is keyed by a folder's name or an HL7 location. An empty name leaves that bed out."""

    watch: Path | None = None
    hl7_port: Annotated[int, Field(ge=0, le=65535)] | None = None
    hl7_host: str | None = None
    hl7_senders: list[str] = ["127.0.0.1", "::1"]
    bed_names: dict[str, str] = {}

    @field_validator("watch")
    @classmethod
    def _absolute_folder(cls, path: Path | None) -> Path | None:
        # Not resolved or checked: a share may be away just now.
        return path and path.expanduser().absolute()

    @field_validator("hl7_senders")
    @classmethod
    def _listed_senders(cls, given: list[str]) -> list[str]:
        senders = [sender for text in given for sender in text.replace(",", " ").split()]
        if not senders:
            raise ValueError("it lists nobody. Name each address that may send HL7")
        for sender in senders:
            try:
                ip_network(sender, strict=False)
            except ValueError:
                raise ValueError(f"{sender!r} is no address or network, such as 10.1.2.3 or 10.1.2.0/24") from None
        return senders

    @field_validator("bed_names")
    @classmethod
    def _bed_ids(cls, names: dict[str, str]) -> dict[str, str]:
        for bed in filter(None, names.values()):
            # Here, since it brings in the numerical code.
            from neurobeat_streaming.core.stays.stay import check_bed_name

            check_bed_name(bed)
        return names


DateOrder = Literal["day-first", "month-first", "year-first"]


class ReadingSettings(BaseModel):
    """`channels` and `units` are keyed by the site's own labels."""

    rate: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None
    timezone: str | None = None
    dates: DateOrder | None = None
    channels: dict[str, str] = {}
    units: dict[str, str] = {}

    @field_validator("timezone", "channels", "units")
    @classmethod
    def _is_usable(cls, value: Any, info: ValidationInfo) -> Any:
        """A service must fail at its start, and not at its first file."""
        if value:
            from neurobeat_streaming.readers import ReadError, ReadOptions

            try:
                ReadOptions(**{"channels": info.data.get("channels", {}), str(info.field_name): value})
            except ReadError as error:
                raise ValueError(str(error).rstrip(".")) from None
        return value

    def read_options(self) -> "ReadOptions":
        from neurobeat_streaming.readers import ReadOptions

        return ReadOptions(self.rate, self.timezone, self.dates, self.channels, self.units)


def _model(name: str, doc: str, *, partial: bool) -> Any:
    definitions: dict[str, Any] = {}
    for field in fields(Thresholds):
        about = field.metadata
        rule = Field(
            None if partial else ..., ge=about["lowest"], le=about["highest"], description=about["description"]
        )
        kind: Any = field.type
        definitions[field.name] = (kind | None if partial else kind, rule)
    return create_model(name, __doc__=doc, __config__=ConfigDict(extra="forbid", strict=True), **definitions)


AllThresholds = _model("Thresholds", "The numbers that decide a bed's alerts.", partial=False)
SomeThresholds = _model("ThresholdChanges", "Those to change. Null puts one back to its default.", partial=True)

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
        raise UserError("\n".join(f"The setting {name} is wrong: {cause}." for name, cause in problems)) from None
    except SettingsError as error:
        raise UserError(f"A {PREFIX} variable must hold JSON: {error}.") from None


def _read(config: Path | None) -> dict[str, Any]:
    if config is None:
        return {}
    try:
        table = tomllib.loads(config.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise UserError(f"{config} cannot be read as UTF-8 TOML: {error}") from None
    options = {name.replace("-", "_"): value for name, value in table.items()}
    if unknown := sorted(options.keys() - Settings.model_fields.keys()):
        raise UserError(f"{config}: {unknown[0]} is not a setting. Use: {', '.join(Settings.model_fields)}.")
    return options
