"""Who may connect, and how."""

import ipaddress
import re
from pathlib import Path

from pydantic import BaseModel, field_validator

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
