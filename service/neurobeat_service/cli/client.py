"""Posts chunks to a running service, and waits out a full backlog or a restart.

Sends a recording to a service as if it came from a bed.

Feeds a ward of simulated patients through the service's own ingest.

Fetches exports from a running service. A file is there whole or not at all.
"""

import os
import re
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote

import httpx
import numpy as np
import orjson

from neurobeat_service.errors import UserError
from neurobeat_service.times import now_us, to_iso
from neurobeat_service.tls import client_context, is_loopback
from neurobeat_streaming.core.chunks import SECOND_US, BeatTimes, Chunk, split_by_time
from neurobeat_streaming.core.stays.stay import check_bed_name
from neurobeat_streaming.core.trends.grid import EPOCH_US
from neurobeat_streaming.readers import Recording
from neurobeat_streaming.simulation import SCENARIOS, Simulator

PATIENCE_S = 120
_BUSY = (408, 429, 502, 503, 504)


def service_client(url: str, token: str, ca_cert: Path | None = None) -> httpx.Client:
    """Its paths start at the service's root."""
    try:
        address = httpx.URL(url.rstrip("/").removesuffix("/api/v1"))
    except httpx.InvalidURL:
        address = httpx.URL()
    if address.scheme not in ("http", "https") or not address.host:
        raise UserError(f"--url must look like http://127.0.0.1:8000, and {url!r} does not.")
    return httpx.Client(
        base_url=address,
        headers={"Authorization": f"Bearer {token}"},
        timeout=30,
        verify=client_context(ca_cert),
        # A proxy set for the outside world cannot reach this machine's loopback.
        trust_env=not is_loopback(address.host),
    )


def unreachable(client: httpx.Client, error: httpx.TransportError) -> UserError:
    if "CERTIFICATE_VERIFY_FAILED" in str(error):
        return UserError(f"The certificate of {_url(client)} is not trusted: {error}. Set --ca-cert, or check --url.")
    return UserError(f"{_url(client)} does not answer: {error}. Start `neurobeat serve`, or set --url.")


class Sender:
    def __init__(self, url: str, token: str, ca_cert: Path | None = None) -> None:
        self._client = service_client(url, token, ca_cert)
        self._client.headers["Content-Type"] = "application/json"
        self.url = _url(self._client)
        self.totals: Counter[str] = Counter()
        self._has_answered = False

    def send(self, bed: str, chunks: Sequence[Chunk], *, simulated: bool, final: bool = False) -> None:
        try:
            check_bed_name(bed)
        except ValueError as error:
            raise UserError(f"{error}.") from None
        receipt = self.post(
            f"/beds/{bed}/samples", [_posted(chunk) for chunk in chunks], simulated=simulated, final=final
        )
        self.totals.update({outcome: receipt[outcome] for outcome in ("accepted", "duplicate", "late")})

    def post(self, path: str, document: object, **query: bool) -> Any:
        reply = self._post(f"/api/v1{path}", orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY), query)
        if not reply.is_success:
            raise UserError(f"{self.url} answered {reply.status_code}: {problem_detail(reply)}")
        return reply.json()

    def close(self) -> None:
        self._client.close()

    def _post(self, path: str, body: bytes, query: dict[str, bool]) -> httpx.Response:
        deadline = time.monotonic() + PATIENCE_S
        while True:
            try:
                reply = self._client.post(path, content=body, params=query)
                self._has_answered = True
                if reply.status_code not in _BUSY or time.monotonic() > deadline:
                    return reply
            except httpx.TransportError as error:
                if not self._has_answered or time.monotonic() > deadline:
                    raise unreachable(self._client, error) from None
            time.sleep(1)


def _url(client: httpx.Client) -> str:
    return str(client.base_url).rstrip("/")


def _posted(chunk: Chunk) -> dict[str, Any]:
    # orjson writes NaN as null.
    posted = {"channel": chunk.channel, "start": to_iso(chunk.start_us)}
    if isinstance(chunk, BeatTimes):
        return {**posted, "values": (chunk.times_us - chunk.start_us) / SECOND_US}
    return {**posted, "rate": float(chunk.rate_hz), "values": np.ascontiguousarray(chunk.values)}


def problem_detail(reply: httpx.Response) -> str:
    is_problem = reply.headers.get("content-type") == "application/problem+json"
    return str(reply.json()["detail"]) if is_problem else "Is that a neurobeat service? Check --url."


def shift_to_now_us(recording: Recording, speed: float, now_us: int) -> int:
    """Moves a recording so that its end is sent as it falls due, and nothing is stamped in the future.

    By whole steps, so that its 10 s means are those of `analyze`.
    """
    lead_us = round(recording.duration_us * max(1 - 1 / speed, 0))
    return (now_us - lead_us - recording.start_us) // EPOCH_US * EPOCH_US


def replay(
    recording: Recording, sender: Sender, bed: str, *, speed: float, shift_us: int, progress: Callable[[float], object]
) -> None:
    """`speed` may be infinite. `progress` is told the seconds of the recording sent so far."""
    began = time.monotonic()
    for batch in recording.batches():
        for stretch in split_by_time(batch, round(min(max(speed, 1), 86_400) * SECOND_US)):
            piece = list(stretch.values())
            sent_s = (max(chunk.reached_us for chunk in piece) - recording.start_us) / SECOND_US
            time.sleep(max(began + sent_s / speed - time.monotonic(), 0))
            sender.send(bed, [chunk.delayed(shift_us) for chunk in piece], simulated=recording.simulated)
            progress(sent_s)
    sender.send(bed, [], simulated=recording.simulated, final=True)


HISTORY_S = 3 * 3600
_LONGEST_POST_S = 600
_STORIES = ("stable", "plateau-waves", "craniectomy", "fading-volatility", "atrial-fibrillation", "lead-off")
_BEDS = {f"sim{number}": story for number, story in enumerate(_STORIES, 1)}


def feed_ward(sender: Sender, stop: threading.Event, progress: Callable[[float], object]) -> None:
    """Send the history, then each second as it passes, until stopped. `progress` is told the seconds sent."""
    start_us = (now_us() // SECOND_US - HISTORY_S) * SECOND_US
    simulators = {
        bed: Simulator(SCENARIOS[story], seed=seed, start_us=start_us, span_s=HISTORY_S, pressure_rate_hz=50)
        for seed, (bed, story) in enumerate(_BEDS.items(), 1)
    }
    sent_s = 0
    while not stop.is_set():
        due_s = min((now_us() - start_us) // SECOND_US - sent_s, _LONGEST_POST_S)
        if due_s <= 0:
            stop.wait(0.2)
            continue
        for bed, simulator in simulators.items():
            sender.send(bed, simulator.advance(due_s), simulated=True)
        if not sent_s:
            _admit(sender, start_us)
        sent_s += due_s
        progress(sent_s)


def _admit(sender: Sender, start_us: int) -> None:
    """After the first data, which is what marks a stay as simulated."""
    for bed, story in _BEDS.items():
        sender.post(f"/beds/{bed}/admit", {"existing": "keep", "label": story.replace("-", " ").capitalize()})
        if story == "craniectomy":
            sender.post(f"/beds/{bed}/events", {"kind": story, "time": to_iso(start_us + HISTORY_S // 2 * SECOND_US)})


# HDF5 and Parquet are made whole before their first byte is sent.
_TIMEOUT = httpx.Timeout(30, read=900)


class Downloader:
    def __init__(self, client: httpx.Client) -> None:
        self._client, self.url = client, client.base_url

    def find_stay(self, bed: str | None, stay_id: str | None) -> Any:
        if stay_id:
            stay = self._document(f"/stays/{quote(stay_id, safe='')}", {})
            if bed and stay["bed"] != bed:
                raise UserError(f"Stay {stay_id} is in bed {stay['bed']}, not {bed}. Leave out --bed.")
            return stay
        stays = self._document("/stays", {"bed": bed})["items"]
        if current := [stay for stay in stays if stay["end"] is None]:
            return current[0]
        last = f" For its last stay, set --stay {stays[0]['id']}." if stays else " Check --bed."
        raise UserError(f"Bed {bed} is empty.{last}")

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
            raise UserError(f"Cannot write to {folder}: {error.strerror}. Set another --out.") from None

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
                raise UserError(f"{self.url}: {problem_detail(reply)}")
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
                    raise UserError(problem_detail(reply).replace("query.", "--"))
                if reply.status_code != 429 or time.monotonic() > deadline:
                    raise UserError(f"{self.url} answered {reply.status_code}: {problem_detail(reply)}")
                time.sleep(1)
        except (httpx.ConnectError, httpx.ConnectTimeout) as error:
            raise unreachable(self._client, error) from None
        except httpx.RequestError as error:
            raise UserError(f"The download from {self.url} broke off, and nothing was written: {error}") from None
