"""The health check of the pipeline: whether Redis answers, the workers are alive and the backlog is short."""

import time
from dataclasses import dataclass, field

import redis

from neurobeat_service.times import format_duration
from neurobeat_streaming.transport.health import ROLES, Backlog, Membership, read_backlog

# The pipeline is behind when an entry has waited this long.
BEHIND_S = 30
NO_REDIS_MESSAGE = "Redis does not answer, so no data is taken and the numbers are not live."
_HEALTH_CACHE_TTL_S = 1.0


@dataclass(frozen=True)
class Pipeline:
    """Whether samples are being processed and stored without delay."""

    ok: bool = field(
        metadata={
            "description": "True if Redis answers, every kind of worker is running, "
            f"and no queued data has waited for {BEHIND_S} s or more."
        }
    )
    message: str = field(
        metadata={"description": "A sentence for people that says that data is flowing, or else what is wrong."}
    )


@dataclass(frozen=True)
class PipelineHealth:
    """The result of a health check. Both fields are None if Redis did not answer."""

    # The names of the live workers, by role.
    workers: dict[str, list[str]] | None
    backlog: Backlog | None

    @property
    def pipeline(self) -> Pipeline:
        """A summary that names the most serious fault."""
        if self.workers is None or self.backlog is None:
            return Pipeline(False, NO_REDIS_MESSAGE)
        missing_roles = [role for role, names in self.workers.items() if not names]
        if missing_roles:
            effect = "no new window is fitted" if missing_roles == ["fitter"] else "numbers and alerts are not live"
            return Pipeline(False, f"No {' or '.join(missing_roles)} is running, so {effect}.")
        if self.backlog.longest_wait_s >= BEHIND_S:
            return Pipeline(False, behind_message(self.backlog.longest_wait_s))
        return Pipeline(True, "Data is flowing.")


def check_health(client: redis.Redis) -> PipelineHealth:
    """Read the live workers and the backlog from Redis."""
    try:
        workers = {role: Membership(client, role).alive() for role in ROLES}
        return PipelineHealth(workers, read_backlog(client))
    except redis.RedisError:
        return PipelineHealth(None, None)


class PipelineHealthCache:
    """A short-lived cache of the health check, for the list of beds, which many screens poll."""

    def __init__(self, client: redis.Redis) -> None:
        self._client = client
        self._expires_at = 0.0
        self._summary = Pipeline(False, NO_REDIS_MESSAGE)

    def summary(self) -> Pipeline:
        """Return the summary of a recent health check. A fault is never cached."""
        if time.monotonic() >= self._expires_at or not self._summary.ok:
            self._summary = check_health(self._client).pipeline
            self._expires_at = time.monotonic() + _HEALTH_CACHE_TTL_S
        return self._summary


def behind_message(waited_s: float) -> str:
    """Say how far the pipeline is behind its input."""
    return f"neurobeat is {format_duration(waited_s)} behind its input, so numbers and alerts come late."
