"""The HTTP client of a running service: it posts samples, replays recordings and downloads exports."""

import os
import re
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from http import HTTPStatus
from pathlib import Path
from typing import Any, TypedDict
from urllib.parse import quote

import httpx
import numpy as np
import orjson

from neurobeat_service.errors import UserError
from neurobeat_service.times import to_iso
from neurobeat_service.tls import client_context, is_loopback
from neurobeat_streaming.core.chunks import DAY_US, SECOND_US, BeatTimes, Chunk, split_by_time
from neurobeat_streaming.core.stays.stay import check_bed_name
from neurobeat_streaming.core.trends.grid import EPOCH_US
from neurobeat_streaming.readers import Recording

# Query parameters by name. Those with no value are not sent.
QueryParameters = Mapping[str, str | None]

_API_PREFIX = "/api/v1"
_REQUEST_TIMEOUT_S = 30
# The service builds a whole HDF5 or Parquet file before it sends the first byte.
_DOWNLOAD_TIMEOUT = httpx.Timeout(_REQUEST_TIMEOUT_S, read=900)
_RETRY_TIMEOUT_S = 120
_RETRY_DELAY_S = 1
_RETRY_STATUSES = (408, 429, 502, 503, 504)

_MAX_POST_S = DAY_US // SECOND_US


class StayJson(TypedDict):
    """The fields that the client uses from the API's description of a stay."""

    id: str
    bed: str
    end: str | None
    simulated: bool


def service_client(url: str, token: str, ca_cert: Path | None = None) -> httpx.Client:
    """Make an authenticated HTTP client whose paths start at the root of the service."""
    try:
        address = httpx.URL(url.rstrip("/").removesuffix(_API_PREFIX))
    except httpx.InvalidURL:
        address = httpx.URL()
    if address.scheme not in ("http", "https") or not address.host:
        raise UserError(f"--url must look like http://127.0.0.1:8000, and {url!r} does not.")
    return httpx.Client(
        base_url=address,
        headers={"Authorization": f"Bearer {token}"},
        timeout=_REQUEST_TIMEOUT_S,
        verify=client_context(ca_cert),
        # A proxy for the outside network cannot reach this machine's loopback address.
        trust_env=not is_loopback(address.host),
    )


class SampleSender:
    """Posts samples to a service, and retries while its backlog is full or it restarts."""

    def __init__(self, url: str, token: str, ca_cert: Path | None = None) -> None:
        self._client = service_client(url, token, ca_cert)
        self._client.headers["Content-Type"] = "application/json"
        self._has_answered = False
        self.url = _base_url(self._client)
        # The numbers of values that the service has reported as accepted, duplicate and late.
        self.totals: Counter[str] = Counter()

    def send(self, bed: str, chunks: Sequence[Chunk], *, simulated: bool, final: bool = False) -> None:
        """Post chunks to a bed. `final` tells the service that the recording ends here."""
        try:
            check_bed_name(bed)
        except ValueError as error:
            raise UserError(f"{error}.") from None
        document = [_chunk_to_json(chunk) for chunk in chunks]
        receipt = self.post(f"/beds/{bed}/samples", document, simulated=simulated, final=final)
        self.totals.update({outcome: receipt[outcome] for outcome in ("accepted", "duplicate", "late")})

    def post(self, path: str, document: object, **query: bool) -> Any:
        """Post JSON to a route of the API, and return the JSON of the response."""
        body = orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY)
        response = self._post_with_retries(_API_PREFIX + path, body, query)
        if not response.is_success:
            raise UserError(f"{self.url} answered with status {response.status_code}: {_problem_detail(response)}")
        return response.json()

    def close(self) -> None:
        """Close the connections."""
        self._client.close()

    def _post_with_retries(self, path: str, body: bytes, query: dict[str, bool]) -> httpx.Response:
        deadline = time.monotonic() + _RETRY_TIMEOUT_S
        while True:
            try:
                response = self._client.post(path, content=body, params=query)
                self._has_answered = True
                if response.status_code not in _RETRY_STATUSES or time.monotonic() > deadline:
                    return response
            except httpx.TransportError as error:
                # A service that has answered before may be restarting. Otherwise the URL is probably wrong.
                if not self._has_answered or time.monotonic() > deadline:
                    raise _connection_error(self._client, error) from None
            time.sleep(_RETRY_DELAY_S)


class Downloader:
    """Downloads exports and reports from a service. A failed download leaves no partial file."""

    def __init__(self, client: httpx.Client) -> None:
        self._client = client
        self.url = client.base_url

    def find_stay(self, bed: str | None, stay_id: str | None) -> StayJson:
        """Look up a stay by its id or, if there is no id, the current stay of a bed."""
        if stay_id:
            stay: StayJson = self._get_json(f"/stays/{quote(stay_id, safe='')}", {})
            if bed and stay["bed"] != bed:
                raise UserError(f"Stay {stay_id} is in bed {stay['bed']}, not {bed}. Leave out --bed.")
            return stay
        stays: list[StayJson] = self._get_json("/stays", {"bed": bed})["items"]
        for stay in stays:
            if stay["end"] is None:
                return stay
        advice = f"To export its last stay, set --stay {stays[0]['id']}." if stays else "Check --bed."
        raise UserError(f"Bed {bed} is empty. {advice}")

    def save(
        self, stay: StayJson, folder: Path, queries: Mapping[str | None, QueryParameters], route: str = "export"
    ) -> list[Path]:
        """Download one file for each query, move them into `folder` when all are complete, and return their paths.

        `queries` is keyed by file name. With the key None, the service chooses the name.
        """
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as partial:
                paths = [self._download(stay, route, query, Path(partial), name) for name, query in queries.items()]
                return [path.replace(folder / path.name) for path in paths]
        except OSError as error:
            raise UserError(f"Cannot write to {folder}: {error.strerror}. Set another --out.") from None

    def _download(self, stay: StayJson, route: str, query: QueryParameters, folder: Path, name: str | None) -> Path:
        with self._get(f"/beds/{stay['bed']}/{route}", {**query, "stay": stay["id"]}) as response:
            path = folder / (name or _suggested_file_name(response))
            path.touch(0o600)
            with path.open("wb") as file:
                file.writelines(response.iter_bytes())
                file.flush()
                os.fsync(file.fileno())
        return path

    def _get_json(self, path: str, query: QueryParameters) -> Any:
        with self._get(path, query) as response:
            response.read()
            if response.headers.get("content-type") != "application/json":
                raise UserError(f"{self.url}: {_problem_detail(response)}")
            return response.json()

    @contextmanager
    def _get(self, path: str, query: QueryParameters) -> Iterator[httpx.Response]:
        """Yield a successful streamed response, retrying while the service is busy."""
        params = {name: value for name, value in query.items() if value}
        deadline = time.monotonic() + _RETRY_TIMEOUT_S
        try:
            while True:
                with self._client.stream(
                    "GET", _API_PREFIX + path, params=params, timeout=_DOWNLOAD_TIMEOUT
                ) as response:
                    if response.is_success:
                        yield response
                        return
                    response.read()
                status = response.status_code
                if status == HTTPStatus.UNPROCESSABLE_ENTITY:
                    # Each flag has the same name as its query parameter.
                    raise UserError(_problem_detail(response).replace("query.", "--"))
                if status != HTTPStatus.TOO_MANY_REQUESTS or time.monotonic() > deadline:
                    raise UserError(f"{self.url} answered with status {status}: {_problem_detail(response)}")
                time.sleep(_RETRY_DELAY_S)
        except (httpx.ConnectError, httpx.ConnectTimeout) as error:
            raise _connection_error(self._client, error) from None
        except httpx.RequestError as error:
            raise UserError(f"The download from {self.url} was interrupted, and nothing was written: {error}") from None


def _chunk_to_json(chunk: Chunk) -> dict[str, object]:
    """Convert a chunk to the form that the API accepts. orjson writes NaN as null."""
    common = {"channel": chunk.channel, "start": to_iso(chunk.start_us)}
    if isinstance(chunk, BeatTimes):
        return {**common, "values": (chunk.times_us - chunk.start_us) / SECOND_US}
    return {**common, "rate": float(chunk.rate_hz), "values": np.ascontiguousarray(chunk.values)}


def _base_url(client: httpx.Client) -> str:
    return str(client.base_url).rstrip("/")


def _suggested_file_name(response: httpx.Response) -> str:
    match = re.search(r'filename="(\w[\w.-]*)"', response.headers.get("content-disposition", ""))
    return match[1] if match else "export"


def _problem_detail(response: httpx.Response) -> str:
    """Return the explanation in an error response, which the service sends as a problem document."""
    if response.headers.get("content-type") == "application/problem+json":
        return str(response.json()["detail"])
    return "This does not look like a neurobeat service. Check --url."


def _connection_error(client: httpx.Client, error: httpx.TransportError) -> UserError:
    url = _base_url(client)
    if "CERTIFICATE_VERIFY_FAILED" in str(error):
        return UserError(f"The certificate of {url} is not trusted: {error}. Set --ca-cert, or check --url.")
    return UserError(f"{url} does not answer: {error}. Start `neurobeat serve`, or set --url.")


def send_recording(
    recording: Recording,
    sender: SampleSender,
    bed: str,
    *,
    speed: float,
    shift_us: int,
    progress: Callable[[float], object],
) -> None:
    """Send a recording to a bed at `speed` times real time, with `shift_us` added to its times.

    `speed` may be infinite. `progress` is called with the seconds of the recording that have been sent.
    """
    # One post holds what falls due in a second, and at least one second of signal.
    post_s = min(max(speed, 1), _MAX_POST_S)
    started_s = time.monotonic()
    for batch in recording.batches():
        for post in split_by_time(batch, round(post_s * SECOND_US)):
            chunks = list(post.values())
            reached_us = max(chunk.reached_us for chunk in chunks)
            sent_s = (reached_us - recording.start_us) / SECOND_US
            due_s = started_s + sent_s / speed
            time.sleep(max(due_s - time.monotonic(), 0))
            sender.send(bed, [chunk.delayed(shift_us) for chunk in chunks], simulated=recording.simulated)
            progress(sent_s)
    sender.send(bed, [], simulated=recording.simulated, final=True)


def shift_to_now_us(recording: Recording, speed: float, now_us: int) -> int:
    """Compute the time shift that gives a recording's last sample the time at which it is due to be sent.

    No sample then has a time in the future. The shift is a whole number of epochs, so that the 10 s means are the same
    as those of `analyze`.
    """
    lead_us = round(recording.duration_us * max(1 - 1 / speed, 0))
    return (now_us - lead_us - recording.start_us) // EPOCH_US * EPOCH_US
