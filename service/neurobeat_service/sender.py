"""Posts chunks to a running service, and waits out a full backlog or a restart."""

import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import httpx
import numpy as np
import orjson

from neurobeat_service.access.tls import client_context, is_loopback
from neurobeat_service.errors import RefusalError
from neurobeat_service.times import to_iso
from neurobeat_streaming.core.chunks import SECOND_US, BeatTimes, Chunk
from neurobeat_streaming.core.stays.stay import check_bed_name

PATIENCE_S = 120
_BUSY = (408, 429, 502, 503, 504)


def service_client(url: str, token: str, ca_cert: Path | None = None) -> httpx.Client:
    """Its paths start at the service's root."""
    try:
        address = httpx.URL(url.rstrip("/").removesuffix("/api/v1"))
    except httpx.InvalidURL:
        address = httpx.URL()
    if address.scheme not in ("http", "https") or not address.host:
        raise RefusalError(f"--url must look like http://127.0.0.1:8000, and {url!r} does not.")
    return httpx.Client(
        base_url=address,
        headers={"Authorization": f"Bearer {token}"},
        timeout=30,
        verify=client_context(ca_cert),
        # A proxy set for the outside world cannot reach this machine's loopback.
        trust_env=not is_loopback(address.host),
    )


def unreachable(client: httpx.Client, error: httpx.TransportError) -> RefusalError:
    if "CERTIFICATE_VERIFY_FAILED" in str(error):
        return RefusalError(
            f"The certificate of {_url(client)} is not trusted: {error}. Set --ca-cert, or check --url."
        )
    return RefusalError(f"{_url(client)} does not answer: {error}. Start `neurobeat serve`, or set --url.")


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
            raise RefusalError(f"{error}.") from None
        receipt = self.post(
            f"/beds/{bed}/samples", [_posted(chunk) for chunk in chunks], simulated=simulated, final=final
        )
        self.totals.update({outcome: receipt[outcome] for outcome in ("accepted", "duplicate", "late")})

    def post(self, path: str, document: object, **query: bool) -> Any:
        reply = self._post(f"/api/v1{path}", orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY), query)
        if not reply.is_success:
            raise RefusalError(f"{self.url} answered {reply.status_code}: {problem_detail(reply)}")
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
