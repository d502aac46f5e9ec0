"""Who may connect, and how."""

from pathlib import Path

from pydantic import BaseModel


class AccessSettings(BaseModel):
    tls_cert: Path | None = None
    tls_key: Path | None = None
    proxies: list[str] = []
    origins: list[str] = []
