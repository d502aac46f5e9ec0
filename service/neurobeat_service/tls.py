"""TLS contexts for the server and its clients, and start-up warnings about an insecure configuration."""

import ipaddress
import logging
import ssl
from pathlib import Path
from typing import NoReturn

from neurobeat_service.errors import UserError
from neurobeat_service.settings import MIN_SAFE_TOKEN_LENGTH, Settings

log = logging.getLogger(__name__)


def check_exposure(settings: Settings) -> None:
    """Check the TLS files, and warn about plain HTTP on a network or a short admin token. Call it before start-up."""
    if server_context(settings) is None and not is_loopback(settings.host):
        log.warning(
            "Serving plain HTTP beyond this machine, so the network can read tokens and patient data. "
            "Set --tls-cert, or let only a proxy with TLS reach the port."
        )
    if settings.admin_token and len(settings.admin_token.get_secret_value()) < MIN_SAFE_TOKEN_LENGTH:
        log.warning("The admin token could be guessed. Use %d random characters or more.", MIN_SAFE_TOKEN_LENGTH)


def is_loopback(host: str) -> bool:
    """Return whether a host name or address can be reached only from this machine."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def server_context(settings: Settings) -> ssl.SSLContext | None:
    """Return the server's TLS context, or None if TLS is off. Raise UserError for a faulty certificate or key."""
    if settings.tls_cert is None:
        if settings.tls_key:
            raise UserError("--tls-key needs --tls-cert.")
        return None
    key = settings.tls_key or settings.tls_cert
    # Load the certificate alone first, so that an error names the right file.
    _load_trusted(settings.tls_cert, "--tls-cert")

    def refuse_passphrase() -> NoReturn:
        raise UserError(f"The key in {key} has a passphrase. Remove it with `openssl pkey`.")

    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(settings.tls_cert, key, refuse_passphrase)
    except ssl.SSLError as error:
        cause = f" ({error.reason})" if error.reason else ""
        raise UserError(f"{key} holds no PEM key that matches {settings.tls_cert}{cause}. Set --tls-key.") from None
    except OSError as error:
        raise UserError(f"--tls-key: {key} cannot be read: {error.strerror}.") from None
    return context


def client_context(ca_cert: Path | None) -> ssl.SSLContext:
    """Return a client's TLS context, which trusts `ca_cert` if it is given, and otherwise the system's authorities."""
    return _load_trusted(ca_cert, "--ca-cert") if ca_cert else ssl.create_default_context()


def _load_trusted(certificates: Path, flag: str) -> ssl.SSLContext:
    """Return a context that trusts the certificates in a PEM file. An error names `flag`."""
    try:
        return ssl.create_default_context(cafile=certificates)
    except ssl.SSLError:
        raise UserError(f"{flag}: {certificates} holds no PEM certificate.") from None
    except OSError as error:
        raise UserError(f"{flag}: {certificates} cannot be read: {error.strerror}.") from None
