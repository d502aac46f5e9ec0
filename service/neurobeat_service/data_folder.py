"""The data folder, which holds a service's SQLite database, Valkey queues and admin token.

The functions at the end give the URLs and tokens to use, from the settings or else from the data folder.
"""

import fcntl
import hashlib
import json
import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO
from urllib.parse import quote

from sqlalchemy import URL

from neurobeat_service.errors import UserError
from neurobeat_service.files import write_private
from neurobeat_service.settings import Settings

FORMAT_VERSION = 1
# sockaddr_un holds 104 bytes on macOS and 108 on Linux.
_MAX_SOCKET_PATH_BYTES = 100
_LOCAL_URL = re.compile(r"https?://(127\.0\.0\.1|localhost):\d+(/|$)")


@dataclass(frozen=True)
class DataFolder:
    """The paths in a data folder, and its lock.

    The marker file `neurobeat.json` records the format version, and the kind of data: `demo`, or `ward` for real data.
    """

    path: Path

    @property
    def database(self) -> Path:
        """The SQLite file."""
        return self.path / "neurobeat.sqlite"

    @property
    def valkey_dir(self) -> Path:
        """The folder of the built-in Valkey server."""
        return self.path / "valkey"

    @property
    def token_file(self) -> Path:
        """The file that holds the admin token."""
        return self.path / "admin-token"

    @property
    def fingerprint(self) -> str:
        """A short hash of the path, which tells apart the services on one machine."""
        return hashlib.sha256(os.fsencode(self.path)).hexdigest()[:12]

    @property
    def socket(self) -> Path:
        """The Unix socket of the built-in Valkey server. It is in a temporary folder if the path would be too long."""
        in_data_folder = self.valkey_dir / "socket"
        if _fits_socket_address(in_data_folder):
            return in_data_folder
        relative = Path(f"neurobeat-{self.fingerprint}", "socket")
        in_temporary_folder = Path(tempfile.gettempdir()) / relative
        if _fits_socket_address(in_temporary_folder):
            return in_temporary_folder
        return Path("/tmp") / relative

    @property
    def is_demo(self) -> bool:
        """Whether the folder belongs to the demo."""
        return self._marker_file.exists() and self._read_marker().get("kind") == "demo"

    @property
    def is_locked(self) -> bool:
        """Whether a process, such as a running service, holds the folder's lock."""
        with self._open_lock_file() as lock_file:
            return not _try_lock(lock_file)

    @contextmanager
    def locked(self, *, demo: bool) -> Iterator[None]:
        """Lock the folder, and check that it holds the right kind of data: the demo's or real data.

        The operating system releases the lock when this process ends, however it ends.
        """
        with self._open_lock_file() as lock_file:
            if not _try_lock(lock_file):
                lock_file.seek(0)
                owner_pid = lock_file.read()
                raise UserError(
                    f"The data folder {self.path} is already in use by another neurobeat (process {owner_pid}). "
                    "Stop that process, or set another --data-dir."
                )
            # The process id is only for the message above, so a full disk does not have to prevent the start.
            with suppress(OSError):
                lock_file.truncate(0)
                os.write(lock_file.fileno(), b"%d" % os.getpid())
            self._require_kind("demo" if demo else "ward")
            yield

    def check_has_service(self, *, queue: bool, store: bool) -> None:
        """Check that the folder holds a service's queues, its database or both, in a format that can be read.

        A command that works on an existing service calls this, so that a mistyped path does not create an empty one.
        """
        if queue and not self.valkey_dir.exists():
            raise UserError(f"No service has its queue in {self.path}. Set --redis-url or --data-dir.")
        if store and not self.database.exists():
            raise UserError(f"No service has its database in {self.path}. Set --database-url or --data-dir.")
        if (queue or store) and self._marker_file.exists():
            self._read_marker()

    def erase_demo_data(self) -> None:
        """Delete the queues and the database, but only if the folder belongs to the demo."""
        if self.is_demo:
            shutil.rmtree(self.valkey_dir, ignore_errors=True)
            for suffix in ("", "-wal", "-shm"):
                self.database.with_name(self.database.name + suffix).unlink(missing_ok=True)

    def read_token(self) -> str | None:
        """Return the folder's admin token, or None if it has none."""
        if not self.token_file.is_file():
            return None
        return self.token_file.read_text().strip() or None

    def create_token(self) -> str:
        """Create the folder's admin token, and return it."""
        token = secrets.token_hex(24)
        write_private(self.token_file, f"{token}\n".encode())
        return token

    @property
    def _marker_file(self) -> Path:
        return self.path / "neurobeat.json"

    def _open_lock_file(self) -> TextIO:
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            return (self.path / "neurobeat.lock").open("a+")
        except OSError as error:
            raise UserError(
                f"{self.path} cannot be used as the data folder: {error.strerror}. Set another --data-dir."
            ) from None

    def _require_kind(self, kind: str) -> None:
        """Write the marker if there is none, and refuse a folder that holds the other kind of data."""
        if not self._marker_file.exists():
            # Data with no marker may be real, and the demo must not erase it.
            has_data = self.database.exists() or self.valkey_dir.exists()
            marker = {"format": FORMAT_VERSION, "kind": "ward" if has_data else kind}
            write_private(self._marker_file, json.dumps(marker).encode())
        if self._read_marker().get("kind") != kind:
            contents = "the demo's simulated data" if kind == "ward" else "real data"
            raise UserError(f"{self.path} holds {contents}, and demo and real data never mix. Set another --data-dir.")

    def _read_marker(self) -> dict[str, object]:
        """Read the marker, and refuse one that is damaged or has another format version."""
        try:
            marker = dict(json.loads(self._marker_file.read_text()))
        except (ValueError, TypeError):
            raise UserError(f"{self._marker_file} is damaged. Restore it, or set another --data-dir.") from None
        if marker.get("format") != FORMAT_VERSION:
            raise UserError(f"{self.path} was written by a newer neurobeat. Upgrade neurobeat to open it.")
        return marker


def redis_url(settings: Settings) -> str:
    """Return the URL of the configured Redis server, or else that of the built-in Valkey server."""
    if settings.redis_url:
        return settings.redis_url.get_secret_value()
    return f"unix://{quote(str(DataFolder(settings.data_dir).socket))}"


def database_url(settings: Settings) -> str | URL:
    """Return the URL of the configured database, or else that of the SQLite file in the data folder."""
    if settings.database_url:
        return settings.database_url.get_secret_value()
    return URL.create("sqlite", database=str(DataFolder(settings.data_dir).database))


def admin_tokens(settings: Settings) -> list[str]:
    """Return the admin tokens that the API accepts besides those in the database.

    A configured token replaces the data folder's. The demo accepts both, so that it can print its own and never has
    to print a real one.
    """
    folder = DataFolder(settings.data_dir)
    configured = settings.admin_token.get_secret_value() if settings.admin_token else None
    from_folder = folder.read_token() if configured is None or folder.is_demo else None
    return [token for token in (configured, from_folder) if token]


def client_token(settings: Settings) -> str:
    """Return the token that a command sends to the service at `settings.url`."""
    if configured := settings.token or settings.admin_token:
        return configured.get_secret_value()
    # The data folder's token is sent only to a service on this machine.
    if _LOCAL_URL.match(settings.url):
        from_folder = DataFolder(settings.data_dir).read_token()
        if from_folder:
            return from_folder
    raise UserError("The service needs a token. Set --token or NEUROBEAT_TOKEN.")


def _fits_socket_address(path: Path) -> bool:
    return len(os.fsencode(path)) <= _MAX_SOCKET_PATH_BYTES


def _try_lock(lock_file: TextIO) -> bool:
    """Take an exclusive lock without waiting, and return whether that succeeded."""
    try:
        fcntl.flock(lock_file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
