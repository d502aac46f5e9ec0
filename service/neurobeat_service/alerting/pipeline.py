"""Whether samples are getting through to the store."""

import time
from dataclasses import dataclass

import redis

from neurobeat_service.alerting.feeds import BEHIND_S, behind_message
from neurobeat_streaming.transport.backlog import Backlog, read_backlog
from neurobeat_streaming.transport.members import ROLES, Members

_FRESH_S = 1.0
NO_REDIS = "Redis does not answer, so no data is taken and the numbers are not live."


@dataclass(frozen=True)
class Pipeline:
    ok: bool
    message: str


@dataclass(frozen=True)
class Look:
    """Both are None if Redis did not answer."""

    workers: dict[str, list[str]] | None
    backlog: Backlog | None

    @property
    def pipeline(self) -> Pipeline:
        if self.workers is None or self.backlog is None:
            return Pipeline(False, NO_REDIS)
        if missing := [role for role, names in self.workers.items() if not names]:
            lacks = "no new window is fitted" if missing == ["fitter"] else "numbers and alerts are not live"
            return Pipeline(False, f"No {' or '.join(missing)} is running, so {lacks}.")
        if (waited_s := self.backlog.longest_wait_s) >= BEHIND_S:
            return Pipeline(False, behind_message(waited_s))
        return Pipeline(True, "Data is flowing.")


def look(client: redis.Redis) -> Look:
    try:
        return Look({role: Members(client, role).alive() for role in ROLES}, read_backlog(client))
    except redis.RedisError:
        return Look(None, None)


class PipelineWatch:
    """For the ward, which many screens poll."""

    def __init__(self, client: redis.Redis) -> None:
        self._client, self._stale_at, self._seen = client, 0.0, Pipeline(False, NO_REDIS)

    def now(self) -> Pipeline:
        if time.monotonic() >= self._stale_at or not self._seen.ok:
            self._seen, self._stale_at = look(self._client).pipeline, time.monotonic() + _FRESH_S
        return self._seen
