"""The monitor role: samples in; beats, means, alerts and windows out."""

import threading
import time
from dataclasses import replace

import redis

from neurobeat_streaming.core.heart import HeartSettings
from neurobeat_streaming.core.saving import FormatError, dump, load
from neurobeat_streaming.core.stays.stay import Delivery, Stay
from neurobeat_streaming.transport.checkpoints import Checkpoint, read_checkpoint, unsaved_names
from neurobeat_streaming.transport.connection import Entry
from neurobeat_streaming.transport.keys import Partition, state_field
from neurobeat_streaming.transport.messages import Job, Observed
from neurobeat_streaming.transport.samples import BATCH, OwnedSamples, Writes
from neurobeat_streaming.workers.crew import failed
from neurobeat_streaming.workers.tending import MOST_UNSAVED_BYTES, Tended

# Threads that compute at once only fight over the interpreter. Backfills take turns apart, so live data never waits.
_LIVE_TURN, _BACKFILL_TURN = threading.Lock(), threading.Lock()
# After so many running, the fault may be in the stay's state. A new monitor takes over if it does better.
_MOST_FAILURES = 3


class MonitorWorker:
    def __init__(self, client: redis.Redis, partition: Partition, settings: HeartSettings) -> None:
        self._client, self._partition, self._settings = client, partition, settings
        self._samples = OwnedSamples(client, partition)
        self._tended: dict[str, Tended] = {}
        self._failures: dict[str, int] = {}
        # Stays that a former owner left unsaved: until they are saved, their waveforms would never expire.
        self._inherited = unsaved_names(client, partition)
        self._look_at = 0.0

    def step(self) -> bool:
        batch, writes = self._samples.read(), Writes()
        is_backfill = any(len(fields.get(b"data", b"")) > MOST_UNSAVED_BYTES for _, fields in batch)
        with _BACKFILL_TURN if is_backfill else _LIVE_TURN:
            # First, while what Redis has is all that there is.
            if self._inherited:
                self._adopt(self._inherited.pop())
            taken = self._advance(batch, writes)
            self._save_those_due(writes)
        if writes.arguments or batch:
            self._samples.commit(batch[:taken], writes)
        return 0 < len(batch) == taken < BATCH and not is_backfill

    def _advance(self, batch: list[Entry], writes: Writes) -> int:
        """Return how many entries were dealt with. A failure ends the batch, so that it can be undone."""
        for index, (_, fields) in enumerate(batch):
            mark, bed, stay = len(writes.arguments), fields.get(b"bed"), None
            try:
                deliveries: list[Delivery] = load(fields[b"data"])
                received_us = int(fields[b"at"]) * 1_000_000 + int(fields[b"us"])
                for delivery in deliveries:
                    stay = delivery.stay
                    self._deliver(delivery, fields[b"data"] if len(deliveries) == 1 else None, received_us, writes)
            except (FormatError, redis.RedisError):
                raise
            except Exception as error:
                del writes.arguments[mark:]
                # They may be half changed. Once this commit is made, they are restored from it.
                prefix = state_field((bed or b"").decode(errors="replace"), "")
                self._tended = {name: item for name, item in self._tended.items() if not name.startswith(prefix)}
                writes.set_aside(failed("monitor", stay, error), fields.get(b"data", b""))
                self._count_failure(stay)
                return index + 1
        return len(batch)

    def _deliver(self, delivery: Delivery, entry: bytes | None, received_us: int, writes: Writes) -> None:
        stay, name = delivery.stay, state_field(delivery.stay.bed, delivery.stay.id)
        if delivery.forget:
            self._tended.pop(name, None)
            writes.forget(name)
            return
        mark = len(writes.arguments)
        try:
            tended = self._tend(name, delivery.carried)
            findings = tended.advance(delivery, entry, writes)
        except Exception as error:
            if isinstance(error, FormatError | redis.RedisError) or self._failures.get(name, 0) < _MOST_FAILURES:
                raise
            del writes.arguments[mark:]
            self._tended[name] = tended = Tended.restored(name, Checkpoint(b"", []), self._settings)
            findings = tended.advance(delivery, entry, writes)
        self._failures.pop(name, None)
        observed = Observed(stay, tended.monitor.heart.status, replace(findings, windows=[]), received_us)
        writes.result(dump(observed))
        for window in findings.windows:
            writes.job(dump(Job(stay, window, received_us)))

    def _tend(self, name: str, carried: bytes | None = None) -> Tended:
        if carried or name not in self._tended:
            checkpoint = load(carried) if carried else read_checkpoint(self._client, self._partition, name)
            self._tended[name] = Tended.restored(name, checkpoint, self._settings)
        return self._tended[name]

    def _adopt(self, name: str) -> None:
        try:
            if name in self._tended or read_checkpoint(self._client, self._partition, name).entries:
                self._tend(name)
        except (FormatError, redis.RedisError):
            raise
        except Exception:
            return  # The stay's next entry will fail in the same way, and be reported.

    def _count_failure(self, stay: Stay | None) -> None:
        if stay:
            name = state_field(stay.bed, stay.id)
            self._failures[name] = self._failures.get(name, 0) + 1

    def _save_those_due(self, writes: Writes) -> None:
        """Also for the beds that have fallen silent, which then leave memory."""
        if time.monotonic() < self._look_at:
            return
        self._look_at = time.monotonic() + 1
        for name, tended in list(self._tended.items()):
            try:
                if tended.is_due:
                    tended.save(writes)
                elif tended.is_idle:
                    del self._tended[name]
            except Exception:
                del self._tended[name]  # The stay's next entry will fail in the same way, and be reported.
