"""The settings, and how they are loaded: flags override NEUROBEAT_* variables, which override a TOML file."""

import base64
import json
import os
import re
import tomllib
from dataclasses import fields
from ipaddress import ip_network
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, get_args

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
from neurobeat_streaming.core.alerts.kinds import Priority
from neurobeat_streaming.core.alerts.thresholds import Thresholds

if TYPE_CHECKING:
    from neurobeat_streaming.readers import ReadOptions

ENV_PREFIX = "NEUROBEAT_"
# An admin token that is shorter than this is treated as guessable.
MIN_SAFE_TOKEN_LENGTH = 20

DateOrder = Literal["day-first", "month-first", "year-first"]
DecimalMark = Literal["point", "comma"]
EngineName = Literal["numba", "arch"]
ExportFormat = Literal["csv", "icm-text", "icm-hdf5", "parquet"]
RepairRule = Literal["pattern", "mad", "median_sd"]
TableName = Literal["trends", "windows", "beats", "alerts", "events"]

_Port = Annotated[int, Field(ge=0, le=65535)]
_RetentionDays = Annotated[float | None, Field(gt=0, le=100_000)]

_ORIGIN = re.compile(r"(https?)://([a-z0-9_.-]+|\[[0-9a-f:]+\])(?::([0-9]{1,5}))?/?")
_DEFAULT_PORTS = {"http": "80", "https": "443"}
_BASE64_SECRET_PREFIX = "whsec_"


class AccessSettings(BaseModel):
    """The settings for TLS, reverse proxies and cross-origin requests."""

    # The PEM certificate with which the API serves HTTPS. Without one, it serves HTTP.
    tls_cert: Path | None = None
    # The certificate's private key, if it is not in the same file.
    tls_key: Path | None = None
    # The PEM certificate of a private certificate authority that `replay` and `export` trust.
    ca_cert: Path | None = None
    # The addresses or networks of the reverse proxies whose X-Forwarded headers are trusted.
    proxies: list[str] = []
    # The websites whose pages may call the API (CORS).
    origins: list[str] = []

    @field_validator("tls_cert", "tls_key", "ca_cert")
    @classmethod
    def _make_pem_path_absolute(cls, path: Path | None) -> Path | None:
        return None if path is None else path.expanduser().absolute()

    @field_validator("proxies")
    @classmethod
    def _normalize_proxies(cls, proxies: list[str]) -> list[str]:
        # uvicorn would accept a host name, but would never match it.
        try:
            return [str(ip_network(proxy, strict=False)) for proxy in proxies]
        except ValueError:
            raise ValueError("give an IP address or a network, such as 10.0.0.5 or 10.0.0.0/24") from None

    @field_validator("origins")
    @classmethod
    def _normalize_origins(cls, origins: list[str]) -> list[str]:
        return [_normalize_origin(origin) for origin in origins]


class ExportSettings(BaseModel):
    """The settings of the rolling export."""

    # The folder that the rolling export writes to. Without one, the export is off.
    export_dir: Path | None = None
    # The decimal mark in its files. With a decimal comma, the delimiter is a semicolon.
    export_decimal: DecimalMark = "point"
    # Whether the folder's group may read the files, as well as their owner.
    export_group_read: bool = False

    @field_validator("export_dir")
    @classmethod
    def _resolve_export_dir(cls, path: Path | None) -> Path | None:
        return None if path is None else path.expanduser().resolve()

    @model_validator(mode="after")
    def _check_outside_watched_folder(self) -> Self:
        watch = getattr(self, "watch", None)  # `Settings` inherits it from `FeedSettings`.
        if self.export_dir and watch:
            watched = watch.expanduser().resolve()
            if self.export_dir.is_relative_to(watched) or watched.is_relative_to(self.export_dir):
                raise UserError(
                    f"--export-dir {self.export_dir} overlaps --watch {watched}, so the results would be read back "
                    "as new data. Set two separate folders."
                )
        return self


class FeedSettings(BaseModel):
    """The settings of the feeds that need no token: the watched folder and HL7."""

    # The watched folder, which has a subfolder for each bed. Without one, no folder is watched.
    watch: Path | None = None
    # The port for HL7 over MLLP. Without one, the HL7 feed is off. 0 chooses a free port.
    hl7_port: _Port | None = None
    # The address to listen on for HL7, if it differs from `host`.
    hl7_host: str | None = None
    # The addresses or networks that may send HL7.
    hl7_senders: list[str] = ["127.0.0.1", "::1"]
    # The bed that each subfolder name or HL7 location stands for. If the bed is empty text, that source is ignored.
    bed_names: dict[str, str] = {}

    @field_validator("watch")
    @classmethod
    def _make_watch_absolute(cls, path: Path | None) -> Path | None:
        # The path is not resolved or checked, because a network share may be unavailable at the moment.
        return None if path is None else path.expanduser().absolute()

    @field_validator("hl7_senders")
    @classmethod
    def _split_and_check_senders(cls, texts: list[str]) -> list[str]:
        senders = [sender for text in texts for sender in text.replace(",", " ").split()]
        if not senders:
            raise ValueError("it lists nobody. Name each address that may send HL7")
        for sender in senders:
            try:
                ip_network(sender, strict=False)
            except ValueError:
                raise ValueError(
                    f"{sender!r} gives no address or network. Use numbers, such as 10.1.2.3 or 10.1.2.0/24"
                ) from None
        return senders

    @field_validator("bed_names")
    @classmethod
    def _check_bed_names(cls, bed_names: dict[str, str]) -> dict[str, str]:
        for bed in filter(None, bed_names.values()):
            # It is imported only when needed, because it loads the numerical code.
            from neurobeat_streaming.core.stays.stay import check_bed_name

            check_bed_name(bed)
        return bed_names


class ReadingSettings(BaseModel):
    """The settings that say how a site's files and feeds are interpreted."""

    # The sampling rate, in Hz, of a file that does not state it.
    rate: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None
    # The site's time zone, such as Europe/Lisbon. It applies to times that name no zone, and to reports and exports.
    timezone: str | None = None
    # The order of day, month and year in a date such as 03/04/2026.
    dates: DateOrder | None = None
    # The channel that each of the site's own signal labels stands for, such as P2 = "icp".
    channels: dict[str, str] = {}
    # The unit of each of the site's own signal labels, such as P2 = "kPa".
    units: dict[str, str] = {}

    def read_options(self) -> "ReadOptions":
        """Return these settings in the form that the readers take."""
        from neurobeat_streaming.readers import ReadOptions

        return ReadOptions(self.rate, self.timezone, self.dates, self.channels, self.units)

    @field_validator("timezone", "channels", "units")
    @classmethod
    def _check_with_readers(cls, value: Any, info: ValidationInfo) -> Any:
        """Let the readers check the value, so that a service fails at its start and not at its first file."""
        if value:
            from neurobeat_streaming.readers import ReadError, ReadOptions

            # Whether a unit is valid depends on the channel that its label stands for.
            arguments = {"channels": info.data.get("channels", {}), str(info.field_name): value}
            try:
                ReadOptions(**arguments)
            except ReadError as error:
                raise ValueError(str(error).rstrip(".")) from None
        return value


class Webhook(BaseModel):
    """An address that alerts are sent to."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    # The address that receives a POST when an alert changes.
    url: HttpUrl
    # The secret that signs each request.
    secret: Annotated[SecretStr, Field(min_length=16)]
    # The priorities of the alerts that are sent.
    priorities: list[Priority] = list(get_args(Priority))

    @property
    def key(self) -> bytes:
        """The signing key. As in Standard Webhooks, a secret that starts with `whsec_` is base64. Any other is text."""
        secret = self.secret.get_secret_value()
        if secret.startswith(_BASE64_SECRET_PREFIX):
            # The padding may have been left off, and extra padding is ignored.
            return base64.b64decode(secret.removeprefix(_BASE64_SECRET_PREFIX) + "==")
        return secret.encode()

    @model_validator(mode="after")
    def _check_key(self) -> Self:
        if not self.key:
            raise ValueError("the secret holds no key. Put the key after whsec_, in base64")
        return self


class Settings(BaseSettings, ReadingSettings, FeedSettings, ExportSettings, AccessSettings):
    """All the settings of the service and the commands."""

    model_config = SettingsConfigDict(env_prefix=ENV_PREFIX, env_ignore_empty=True, frozen=True)

    # The address that the API listens on.
    host: str = "127.0.0.1"
    # The port that the API listens on. 0 chooses a free port.
    port: _Port = 8000
    # The folder for the SQLite database, the built-in Valkey server and the admin token.
    data_dir: Path = Field(default_factory=lambda: platformdirs.user_data_path("neurobeat"))
    # The URL of a Redis server, or of one node of a cluster. Without one, the built-in Valkey server is used.
    redis_url: SecretStr | None = None
    # The URL of a PostgreSQL or SQLite database. Without one, SQLite in the data folder is used.
    database_url: SecretStr | None = None
    # The first admin token. Without one, `serve` creates a token in the data folder.
    admin_token: SecretStr | None = None
    # Whether `serve` starts the monitor, fitter and recorder workers.
    workers: bool = True
    # The max number of occupied beds.
    most_beds: Annotated[int, Field(ge=1, le=100_000)] = 2000
    # The format of the log. The default is text on a terminal, and JSON elsewhere.
    log_format: Literal["json", "text"] | None = None
    # Stays are erased this many days after they end. The default is to keep them forever.
    keep_stays_days: _RetentionDays = None
    # Beats are deleted when they are this many days old. The default is to keep them forever.
    keep_beats_days: _RetentionDays = None
    # Entries of the audit trail are deleted when they are this many days old. The default is to keep them forever.
    keep_audit_days: _RetentionDays = None
    # The number of fitter processes that `serve` starts.
    fitters: Annotated[int, Field(ge=1, le=64)] = 1
    # The code that fits the model: our own numba kernels, or the statsmodels and arch libraries.
    engine: EngineName = "numba"
    # The rule for RR correction. `mad` is from Almeida et al. (2017), and `median_sd` from Rocha et al. (2014).
    repair_rule: RepairRule = "pattern"
    # The service that `replay` and `export` connect to.
    url: str = "http://127.0.0.1:8000"
    # The token that `replay` and `export` send. Without one, they use the admin token.
    token: SecretStr | None = None
    # The site's default alert thresholds, as the fields of `Thresholds` that differ from the built-in defaults.
    thresholds: dict[str, Any] = {}
    # The addresses that alerts are sent to.
    webhooks: list[Webhook] = []

    def child_environment(self) -> dict[str, str]:
        """Return the environment variables that give a child process exactly these settings."""
        environment = {name: value for name, value in os.environ.items() if not name.upper().startswith(ENV_PREFIX)}
        for name, value in self.model_dump(exclude_none=True).items():
            text = json.dumps(value, default=_plain_text) if isinstance(value, dict | list) else _plain_text(value)
            environment[ENV_PREFIX + name.upper()] = text
        return environment

    @field_validator("thresholds")
    @classmethod
    def _check_thresholds(cls, thresholds: dict[str, Any]) -> dict[str, Any]:
        if not thresholds:
            return {}
        checked: dict[str, Any] = ThresholdChanges.model_validate(thresholds).model_dump(exclude_none=True)
        Thresholds(**checked).check_order()
        return checked

    @field_validator("data_dir")
    @classmethod
    def _resolve_data_dir(cls, path: Path) -> Path:
        return path.expanduser().resolve()

    @field_validator("redis_url")
    @classmethod
    def _check_redis_scheme(cls, url: SecretStr | None) -> SecretStr | None:
        if url and not url.get_secret_value().startswith(("redis://", "rediss://", "unix://")):
            raise ValueError("it must start with redis://, rediss:// or unix://")
        return url

    @field_validator("admin_token", "token")
    @classmethod
    def _check_token_characters(cls, token: SecretStr | None) -> SecretStr | None:
        """Refuse a token that cannot be sent in an HTTP header."""
        if token and not all("!" <= character <= "~" for character in token.get_secret_value()):
            raise ValueError("a token must consist of printable ASCII characters, with no spaces")
        return token


def load_settings(config: Path | None, **flags: Any) -> Settings:
    """Combine the flags, the environment and the TOML file `config`. A flag whose value is None was not given."""
    # pydantic ranks its arguments above the environment, so the file's values that a variable overrides are left out.
    variables = {name.upper() for name, value in os.environ.items() if value}
    from_file = {
        name: value for name, value in _read_toml(config).items() if ENV_PREFIX + name.upper() not in variables
    }
    from_flags = {name: value for name, value in flags.items() if value is not None}
    try:
        return Settings(**(from_file | from_flags))
    except ValidationError as error:
        raise UserError(_format_validation_error(error)) from None
    except SettingsError as error:
        raise UserError(f"A {ENV_PREFIX} variable for a list or a table must hold JSON: {error}.") from None


def _read_toml(config: Path | None) -> dict[str, Any]:
    """Read the settings in a TOML file. A name can be written with dashes, like its flag."""
    if config is None:
        return {}
    try:
        table = tomllib.loads(config.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise UserError(f"{config} cannot be read as UTF-8 TOML: {error}") from None
    values = {name.replace("-", "_"): value for name, value in table.items()}
    if unknown := values.keys() - Settings.model_fields.keys():
        known = ", ".join(Settings.model_fields)
        raise UserError(f"{config}: {min(unknown)} is not a setting. The settings are: {known}.")
    return values


def _format_validation_error(error: ValidationError) -> str:
    """Write a line for each wrong setting. pydantic's own text quotes the value, which may be a password."""
    lines = []
    for problem in error.errors():
        name = ".".join(map(str, problem["loc"]))
        cause = problem["msg"].removeprefix("Value error, ")
        lines.append(f"The setting {name} is wrong: {cause}.")
    return "\n".join(lines)


def _plain_text(value: object) -> str:
    """Convert a value to text, revealing it if it is a secret."""
    return value.get_secret_value() if isinstance(value, SecretStr) else str(value)


def _normalize_origin(text: str) -> str:
    """Write an origin as browsers send it: in lower case, with no path and no default port."""
    match = _ORIGIN.fullmatch(text.strip().lower())
    if not match:
        raise ValueError("give a website with no path or wildcard, such as https://ward.example.org")
    scheme, host, port = match.groups()
    if port in (None, _DEFAULT_PORTS[scheme]):
        return f"{scheme}://{host}"
    return f"{scheme}://{host}:{port}"


def _make_thresholds_model(name: str, description: str, *, partial: bool) -> Any:
    """Build a pydantic model from the fields of `Thresholds`. In a partial model, every field is optional."""
    definitions: dict[str, Any] = {}
    for field in fields(Thresholds):
        metadata = field.metadata
        field_type: Any = field.type
        default = None if partial else ...
        constraints = Field(default, ge=metadata["min"], le=metadata["max"], description=metadata["description"])
        definitions[field.name] = (field_type | None if partial else field_type, constraints)
    return create_model(name, __doc__=description, __config__=ConfigDict(extra="forbid", strict=True), **definitions)


# Thresholds as people give and see them, in the settings and the API. The quoted names are those in /openapi.json.
AllThresholds = _make_thresholds_model(
    "Thresholds", "The levels and durations at which a bed's alerts are raised.", partial=False
)
ThresholdChanges = _make_thresholds_model(
    "ThresholdChanges", "The alert thresholds to change. A null value resets a threshold to its default.", partial=True
)
