"""The fitter role: one window in, one result out."""

import time

import redis

from neurobeat_streaming.core.codec import FormatError, dump, load
from neurobeat_streaming.core.window_fit import fit_window, unfitted
from neurobeat_streaming.transport import health
from neurobeat_streaming.transport.client import Partition
from neurobeat_streaming.transport.dead_letters import dead_letter
from neurobeat_streaming.transport.jobs import Jobs
from neurobeat_streaming.transport.messages import FitJob, FitResult
from neurobeat_streaming.workers.runner import failed


class FitterWorker:
    def __init__(self, client: redis.Redis, partition: Partition, engine: str) -> None:
        self._client, self._partition, self._jobs, self._engine = client, partition, Jobs(client, partition), engine

    def step(self) -> bool:
        if jobs := self._jobs.take():
            self._jobs.finish({job_id: self._result(fields.get(b"data", b"")) for job_id, fields in jobs})
        return False

    def _result(self, entry: bytes) -> bytes:
        """Later windows wait for this one, so it needs an answer whatever happens."""
        try:
            return dump(self._fit(load(entry), entry))
        except (FormatError, redis.RedisError):
            raise
        except Exception as error:
            dead_letter(self._client, self._partition, failed("fitter", None, error), entry)
            return b""

    def _fit(self, job: FitJob, entry: bytes) -> FitResult:
        started_s = time.thread_time()
        try:
            fit = fit_window(job.window, self._engine)
            health.observe("fit", time.thread_time() - started_s)
        except Exception as error:
            fit = unfitted(job.window, "fit_failed")
            dead_letter(self._client, self._partition, failed("fitter", job.stay, error), entry)
        return FitResult(job.stay, fit, job.received_us)
