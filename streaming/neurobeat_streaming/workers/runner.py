"""The worker runner: heartbeats, partition assignment and restarts for one role in one process.

Each partition has its own thread, because a blocking read cannot span the slots of a Redis cluster.
"""

import logging
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Protocol

import redis

from neurobeat_streaming.core.codec import FormatError
from neurobeat_streaming.core.stays.stay import Stay
from neurobeat_streaming.transport.client import ALL_PARTITIONS, Partition
from neurobeat_streaming.transport.dead_letters import DeadLetter
from neurobeat_streaming.transport.health import Membership
from neurobeat_streaming.transport.metrics import flush_metrics, increment
from neurobeat_streaming.transport.samples import OwnershipLostError

log = logging.getLogger(__name__)

# The longest time for which a worker that has caught up lets input collect, so that it commits in batches.
LINGER_S = 0.1

_HEARTBEAT_INTERVAL_S = 1.0
_RETRY_DELAY_S = 0.5
_LOG_REPEAT_INTERVAL_S = 60


class Worker(Protocol):
    """The consumer of one stream in one partition."""

    def step(self) -> bool:
        """Wait a short time for work, and do it. Return True to linger, so that more work collects."""


class WorkerRunner:
    """Runs a worker for each partition that is assigned to this process, and replaces one that fails.

    If the role is `exclusive`, its live processes divide the partitions, and each computes the same assignment from
    the heartbeats. Otherwise every process works on every partition.
    """

    def __init__(
        self, client: redis.Redis, role: str, name: str, make_worker: Callable[[Partition], Worker], *, exclusive: bool
    ) -> None:
        self._client = client
        self._membership = Membership(client, role)
        self._name = name
        self._make_worker = make_worker
        self._exclusive = exclusive
        self._assigned = {partition: threading.Event() for partition in ALL_PARTITIONS}
        self._logged_messages: set[str] = set()
        self._log_again_at = 0.0

    def run(self, stop: threading.Event) -> None:
        """Run the workers and send heartbeats until `stop` is set."""
        threads = [
            threading.Thread(target=self._run_partition, args=(partition, stop), daemon=True)
            for partition in ALL_PARTITIONS
        ]
        for thread in threads:
            thread.start()
        while not stop.is_set():
            self._heartbeat()
            stop.wait(_HEARTBEAT_INTERVAL_S)
        with suppress(redis.RedisError):
            self._membership.leave(self._name)
        for thread in threads:
            thread.join()

    def _heartbeat(self) -> None:
        """Send a heartbeat and the metrics, and rebalance the partitions among the live members."""
        try:
            members = self._membership.heartbeat(self._name)
            with suppress(redis.ResponseError):
                flush_metrics(self._client)
        except redis.RedisError as error:
            self._log_error(error)
            return
        for partition, assigned in self._assigned.items():
            if not self._exclusive or members[partition.number % len(members)] == self._name:
                assigned.set()
            else:
                assigned.clear()

    def _run_partition(self, partition: Partition, stop: threading.Event) -> None:
        assigned = self._assigned[partition]
        while not stop.is_set():
            if not assigned.wait(_RETRY_DELAY_S):
                continue
            # A worker that failed may hold state that Redis never got, so a new one starts from the last commit.
            try:
                worker = self._make_worker(partition)
                while assigned.is_set() and not stop.is_set():
                    if worker.step():
                        # Group commit: all partitions wake at the same time, so their commits share one fsync.
                        time.sleep(LINGER_S - time.time() % LINGER_S)
            except OwnershipLostError:
                stop.wait(_RETRY_DELAY_S)
            except Exception as error:
                self._log_error(error)
                stop.wait(_RETRY_DELAY_S)

    def _log_error(self, error: Exception) -> None:
        """Log each distinct error once a minute, although every partition may meet it twice a second."""
        if isinstance(error, redis.RedisError):
            message = f"Redis does not answer: {error}"
        elif isinstance(error, FormatError):
            message = f"The data waits in Redis. {error}"
        else:
            message = describe_error(error)
        if time.monotonic() >= self._log_again_at:
            self._logged_messages = set()
            self._log_again_at = time.monotonic() + _LOG_REPEAT_INTERVAL_S
        if message not in self._logged_messages:
            self._logged_messages.add(message)
            log.error("Will try again. %s", message)


def report_failure(role: str, stay: Stay | None, error: Exception) -> DeadLetter:
    """Log and count a worker's failure on an entry, and return the dead letter that describes it."""
    cause = describe_error(error)
    log.error("The %s moved an entry to the dead-letter queue. %s", role, cause)
    increment("set_aside", role)
    if stay is None:
        return DeadLetter(role, "", "", cause)
    return DeadLetter(role, stay.bed, stay.id, cause)


def describe_error(error: Exception) -> str:
    """Describe an error by its type and place. Its message is left out, since that may quote a patient's values."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__} in {frame.name} ({Path(frame.filename).name}, line {frame.lineno})"
