"""The fitter worker, which takes windows from the jobs stream and fits the model to each."""

import time

import redis

from neurobeat_streaming.core.codec import FormatError, dump, load
from neurobeat_streaming.core.window_fit import fit_window, unfitted
from neurobeat_streaming.transport import metrics
from neurobeat_streaming.transport.client import Partition, entry_data
from neurobeat_streaming.transport.dead_letters import add_dead_letter
from neurobeat_streaming.transport.jobs import FitJobQueue
from neurobeat_streaming.transport.messages import FitJob, FitResult
from neurobeat_streaming.workers.runner import report_failure


class FitterWorker:
    """Fits the windows of one partition. Several fitters may share the partition."""

    def __init__(self, client: redis.Redis, partition: Partition, engine: str) -> None:
        self._client = client
        self._partition = partition
        self._engine = engine
        self._queue = FitJobQueue(client, partition)

    def step(self) -> bool:
        """Fit a few windows. A fitter never lingers, so the result is always False."""
        if jobs := self._queue.take():
            results = {job_id: self._run_job(entry_data(fields)) for job_id, fields in jobs}
            self._queue.finish(results)
        return False

    def _run_job(self, entry: bytes) -> bytes:
        """Return a job's encoded result. Later windows wait for it, so even a broken job gets one, which is empty."""
        try:
            job: FitJob = load(entry)
            return dump(self._fit(job, entry))
        except (FormatError, redis.RedisError):
            raise
        except Exception as error:
            add_dead_letter(self._client, self._partition, report_failure("fitter", None, error), entry)
            return b""

    def _fit(self, job: FitJob, entry: bytes) -> FitResult:
        started_s = time.thread_time()
        try:
            fit = fit_window(job.window, self._engine)
            metrics.observe("fit", time.thread_time() - started_s)
        except Exception as error:
            fit = unfitted(job.window, "fit_failed")
            add_dead_letter(self._client, self._partition, report_failure("fitter", job.stay, error), entry)
        return FitResult(job.stay, fit, job.received_us)
