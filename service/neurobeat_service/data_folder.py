"""The folder that holds a service's store, queue and token."""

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
_LONGEST_SOCKET_PATH = 100


@dataclass(frozen=True)
class DataFolder:
    path: Path

    @property
    def database(self) -> Path:
        return self.path / "neurobeat.sqlite"

    @property
    def queue(self) -> Path:
        return self.path / "valkey"

    @property
    def token_file(self) -> Path:
        return self.path / "admin-token"

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(os.fsencode(self.path)).hexdigest()[:12]

    @property
    def socket(self) -> Path:
        socket = self.queue / "socket"
        if len(os.fsencode(socket)) <= _LONGEST_SOCKET_PATH:
            return socket
        short = Path(tempfile.gettempdir()) / f"neurobeat-{self.fingerprint}" / "socket"
        return short if len(os.fsencode(short)) <= _LONGEST_SOCKET_PATH else Path("/tmp", *short.parts[-2:])

    @property
    def is_demo(self) -> bool:
        return self._marker.exists() and self._read_marker().get("kind") == "demo"

    @property
    def is_held(self) -> bool:
        with self._lock_file() as lock:
            return not _take(lock)

    @property
    def _marker(self) -> Path:
        return self.path / "neurobeat.json"

    @contextmanager
    def held(self, *, demo: bool) -> Iterator[None]:
        """Have the folder to ourselves. The system drops the lock when this process ends, however it ends."""
        with self._lock_file() as lock:
            if not _take(lock):
                lock.seek(0)
                raise UserError(
                    f"The data folder {self.path} is already in use by another neurobeat (process {lock.read()}). "
                    "Stop that one, or set another --data-dir."
                )
            # Only for that message, so a full disk need not stop the start.
            with suppress(OSError):
                lock.truncate(0)
                os.write(lock.fileno(), b"%d" % os.getpid())
            self._claim("demo" if demo else "ward")
            yield

    def check_has_service(self, *, queue: bool, store: bool) -> None:
        """For a command that joins a service, and must not make an empty one by a slip in the path."""
        if queue and not self.queue.exists():
            raise UserError(f"No service has its queue in {self.path}. Set --redis-url or --data-dir.")
        if store and not self.database.exists():
            raise UserError(f"No service has its store in {self.path}. Set --database-url or --data-dir.")
        if (queue or store) and self._marker.exists():
            self._read_marker()

    def empty_demo(self) -> None:
        if self.is_demo:
            shutil.rmtree(self.queue, ignore_errors=True)
            for suffix in ("", "-wal", "-shm"):
                self.database.with_name(self.database.name + suffix).unlink(missing_ok=True)

    def token(self) -> str | None:
        return (self.token_file.read_text().strip() or None) if self.token_file.is_file() else None

    def make_token(self) -> str:
        token = secrets.token_hex(24)
        write_private(self.token_file, f"{token}\n".encode())
        return token

    def _lock_file(self) -> TextIO:
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            return (self.path / "neurobeat.lock").open("a+")
        except OSError as error:
            raise UserError(f"{self.path} cannot be the data folder: {error.strerror}. Set --data-dir.") from None

    def _claim(self, kind: str) -> None:
        if not self._marker.exists():
            # A store with no marker may be anyone's, and the demo would empty it.
            found = "ward" if self.database.exists() or self.queue.exists() else kind
            write_private(self._marker, json.dumps({"format": FORMAT_VERSION, "kind": found}).encode())
        if self._read_marker().get("kind") != kind:
            holds = "the demo's simulated data" if kind == "ward" else "real data"
            raise UserError(f"{self.path} holds {holds}, and demo and real data never mix. Set another --data-dir.")

    def _read_marker(self) -> dict[str, object]:
        try:
            marker = dict(json.loads(self._marker.read_text()))
        except (ValueError, TypeError):
            raise UserError(f"{self._marker} is damaged. Restore it, or set another --data-dir.") from None
        if marker.get("format") != FORMAT_VERSION:
            raise UserError(f"{self.path} was written by a newer neurobeat. Upgrade to open it.")
        return marker


def _take(lock: TextIO) -> bool:
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def redis_url(settings: Settings) -> str:
    if settings.redis_url:
        return settings.redis_url.get_secret_value()
    return f"unix://{quote(str(DataFolder(settings.data_dir).socket))}"


def database_url(settings: Settings) -> str | URL:
    if settings.database_url:
        return settings.database_url.get_secret_value()
    return URL.create("sqlite", database=str(DataFolder(settings.data_dir).database))


def admin_tokens(settings: Settings) -> list[str]:
    """A configured token replaces the folder's, except in the demo, which prints its own and so never a real one."""
    folder = DataFolder(settings.data_dir)
    configured = settings.admin_token.get_secret_value() if settings.admin_token else None
    own = folder.token() if configured is None or folder.is_demo else None
    return [token for token in (configured, own) if token]


def client_token(settings: Settings) -> str:
    """The token that a command offers to the service at `url`."""
    if given := settings.token or settings.admin_token:
        return given.get_secret_value()
    # The local token is offered to the local service alone.
    if re.match(r"https?://(127\.0\.0\.1|localhost):\d+(/|$)", settings.url) and (
        own := DataFolder(settings.data_dir).token()
    ):
        return own
    raise UserError("The service needs a token. Set --token or NEUROBEAT_TOKEN.")
