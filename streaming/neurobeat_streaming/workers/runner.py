"""Runs one role: a thread for each partition, since a blocking read cannot span the slots of a cluster."""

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
from neurobeat_streaming.transport.health import Membership, flush_metrics, increment
from neurobeat_streaming.transport.samples import OwnershipLostError

log = logging.getLogger(__name__)

GATHERING_S = 0.1
_BEAT_S = 1.0
_RETRY_S = 0.5
_REPEAT_S = 60


class Worker(Protocol):
    def step(self) -> bool:
        """Wait a short while for work, and do it. True if more should gather before the next step."""


class WorkerRunner:
    """Where `exclusive`, the role's living processes divide the partitions. Each works out the same division."""

    def __init__(
        self, client: redis.Redis, role: str, name: str, hire: Callable[[Partition], Worker], *, exclusive: bool
    ) -> None:
        self._members, self._name, self._hire, self._exclusive = Membership(client, role), name, hire, exclusive
        self._client = client
        self._assigned = {partition: threading.Event() for partition in ALL_PARTITIONS}
        self._reported: set[str] = set()
        self._repeat_at = 0.0

    def run(self, stop: threading.Event) -> None:
        threads = [threading.Thread(target=self._work, args=(item, stop), daemon=True) for item in ALL_PARTITIONS]
        for thread in threads:
            thread.start()
        while not stop.is_set():
            self._beat()
            stop.wait(_BEAT_S)
        with suppress(redis.RedisError):
            self._members.leave(self._name)
        for thread in threads:
            thread.join()

    def _beat(self) -> None:
        try:
            names = self._members.beat(self._name)
            with suppress(redis.ResponseError):
                flush_metrics(self._client)
        except redis.RedisError as error:
            self._report(error)
            return
        for partition, assigned in self._assigned.items():
            if not self._exclusive or names[partition.number % len(names)] == self._name:
                assigned.set()
            else:
                assigned.clear()

    def _work(self, partition: Partition, stop: threading.Event) -> None:
        assigned = self._assigned[partition]
        while not stop.is_set():
            if not assigned.wait(_RETRY_S):
                continue
            # A worker that failed may hold state that Redis never got, so a new one starts from what was committed.
            try:
                worker = self._hire(partition)
                while assigned.is_set() and not stop.is_set():
                    if worker.step():
                        # On the clock's beat, so that all partitions' commits share one wait for the disk.
                        time.sleep(GATHERING_S - time.time() % GATHERING_S)
            except OwnershipLostError:
                stop.wait(_RETRY_S)
            except Exception as error:
                self._report(error)
                stop.wait(_RETRY_S)

    def _report(self, error: Exception) -> None:
        if isinstance(error, redis.RedisError):
            failure = f"Redis does not answer: {error}"
        elif isinstance(error, FormatError):
            failure = f"The data waits in Redis. {error}"
        else:
            failure = describe_error(error)
        # Each once a minute, though every partition may meet it twice a second.
        if time.monotonic() >= self._repeat_at:
            self._reported, self._repeat_at = set(), time.monotonic() + _REPEAT_S
        if failure not in self._reported:
            self._reported.add(failure)
            log.error("Will try again. %s", failure)


def failed(role: str, stay: Stay | None, error: Exception) -> DeadLetter:
    """Count and log an entry that is being set aside."""
    log.error("The %s set an entry aside. %s", role, describe_error(error))
    increment("set_aside", role)
    return DeadLetter(role, stay.bed if stay else "", stay.id if stay else "", describe_error(error))


def describe_error(error: Exception) -> str:
    """An error's kind and place. Its message is left out, since that may quote a patient's values."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__} in {frame.name} ({Path(frame.filename).name}, line {frame.lineno})"
