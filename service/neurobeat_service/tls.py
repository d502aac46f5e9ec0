"""Certificates, and what to say when the service is about to run exposed."""

import ipaddress
import logging
import ssl
from pathlib import Path
from typing import NoReturn

from neurobeat_service.errors import UserError
from neurobeat_service.settings import MIN_SAFE_TOKEN_LENGTH, Settings

log = logging.getLogger(__name__)


def check_exposure(settings: Settings) -> None:
    """Before anything starts."""
    if server_context(settings) is None and not is_loopback(settings.host):
        log.warning(
            "Serving plain HTTP beyond this machine, so the network can read tokens and patient data. "
            "Set --tls-cert, or let only a proxy with TLS reach the port."
        )
    if settings.admin_token and len(settings.admin_token.get_secret_value()) < MIN_SAFE_TOKEN_LENGTH:
        log.warning("The admin token could be guessed. Use %d random characters or more.", MIN_SAFE_TOKEN_LENGTH)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def server_context(settings: Settings) -> ssl.SSLContext | None:
    if settings.tls_cert is None:
        if settings.tls_key:
            raise UserError("--tls-key needs --tls-cert.")
        return None
    key = settings.tls_key or settings.tls_cert
    _trusting(settings.tls_cert, "--tls-cert")

    def refuse_passphrase() -> NoReturn:
        raise UserError(f"The key in {key} has a passphrase. Remove it with `openssl pkey`.")

    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(settings.tls_cert, key, refuse_passphrase)
    except ssl.SSLError as error:
        cause = f" ({error.reason})" if error.reason else ""
        raise UserError(f"{key} holds no PEM key that suits {settings.tls_cert}{cause}. Set --tls-key.") from None
    except OSError as error:
        raise UserError(f"--tls-key: {key} cannot be read: {error.strerror}.") from None
    return context


def client_context(ca_cert: Path | None) -> ssl.SSLContext:
    return _trusting(ca_cert, "--ca-cert") if ca_cert else ssl.create_default_context()


def _trusting(certificates: Path, flag: str) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=certificates)
    except ssl.SSLError:
        raise UserError(f"{flag}: {certificates} holds no PEM certificate.") from None
    except OSError as error:
        raise UserError(f"{flag}: {certificates} cannot be read: {error.strerror}.") from None
