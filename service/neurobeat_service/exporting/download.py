"""Fetches exports from a running service. A file is there whole or not at all."""

import os
import re
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote

import httpx

from neurobeat_service.errors import RefusalError
from neurobeat_service.sender import PATIENCE_S, problem_detail, unreachable

# HDF5 and Parquet are made whole before their first byte is sent.
_TIMEOUT = httpx.Timeout(30, read=900)


class Downloader:
    def __init__(self, client: httpx.Client) -> None:
        self._client, self.url = client, client.base_url

    def find_stay(self, bed: str | None, stay_id: str | None) -> Any:
        if stay_id:
            stay = self._document(f"/stays/{quote(stay_id, safe='')}", {})
            if bed and stay["bed"] != bed:
                raise RefusalError(f"Stay {stay_id} is in bed {stay['bed']}, not {bed}. Leave out --bed.")
            return stay
        stays = self._document("/stays", {"bed": bed})["items"]
        if current := [stay for stay in stays if stay["end"] is None]:
            return current[0]
        last = f" For its last stay, set --stay {stays[0]['id']}." if stays else " Check --bed."
        raise RefusalError(f"Bed {bed} is empty.{last}")

    def save(
        self, stay: Any, folder: Path, queries: Mapping[str | None, Mapping[str, Any]], route: str = "export"
    ) -> list[Path]:
        """`queries` is keyed by file name. Under None, the service names the file."""
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as partial:
                fetched = [self._fetch(stay, route, query, Path(partial), name) for name, query in queries.items()]
                return [path.replace(folder / path.name) for path in fetched]
        except OSError as error:
            raise RefusalError(f"Cannot write to {folder}: {error.strerror}. Set another --out.") from None

    def _fetch(self, stay: Any, route: str, query: Mapping[str, Any], folder: Path, name: str | None) -> Path:
        with self._reply(f"/beds/{stay['bed']}/{route}", {**query, "stay": stay["id"]}) as reply:
            offered = re.search(r'filename="(\w[\w.-]*)"', reply.headers.get("content-disposition", ""))
            path = folder / (name or (offered[1] if offered else "export"))
            path.touch(0o600)
            with path.open("wb") as file:
                file.writelines(reply.iter_bytes())
                file.flush()
                os.fsync(file.fileno())
        return path

    def _document(self, path: str, query: Mapping[str, Any]) -> Any:
        with self._reply(path, query) as reply:
            reply.read()
            if reply.headers.get("content-type") != "application/json":
                raise RefusalError(f"{self.url}: {problem_detail(reply)}")
            return reply.json()

    @contextmanager
    def _reply(self, path: str, query: Mapping[str, Any]) -> Iterator[httpx.Response]:
        given, deadline = {name: value for name, value in query.items() if value}, time.monotonic() + PATIENCE_S
        try:
            while True:
                with self._client.stream("GET", f"/api/v1{path}", params=given, timeout=_TIMEOUT) as reply:
                    if reply.is_success:
                        yield reply
                        return
                    reply.read()
                if reply.status_code == 422:  # Each of our flags is named as its parameter is.
                    raise RefusalError(problem_detail(reply).replace("query.", "--"))
                if reply.status_code != 429 or time.monotonic() > deadline:
                    raise RefusalError(f"{self.url} answered {reply.status_code}: {problem_detail(reply)}")
                time.sleep(1)
        except (httpx.ConnectError, httpx.ConnectTimeout) as error:
            raise unreachable(self._client, error) from None
        except httpx.RequestError as error:
            raise RefusalError(f"The download from {self.url} broke off, and nothing was written: {error}") from None
