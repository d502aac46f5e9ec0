"""The fitter role: one window in, one result out."""

import logging

import redis

from neurobeat_streaming.core.fitting import fit_window, unfitted
from neurobeat_streaming.core.saving import dump, load
from neurobeat_streaming.transport.jobs import Jobs
from neurobeat_streaming.transport.keys import Partition
from neurobeat_streaming.transport.messages import Fitted, Job
from neurobeat_streaming.workers.crew import describe

log = logging.getLogger(__name__)


class FitterWorker:
    def __init__(self, client: redis.Redis, partition: Partition, engine: str) -> None:
        self._jobs, self._engine = Jobs(client, partition), engine

    def step(self) -> None:
        if jobs := self._jobs.take():
            self._jobs.finish({job_id: dump(self._fit(load(fields[b"data"]))) for job_id, fields in jobs})

    def _fit(self, job: Job) -> Fitted:
        try:
            return Fitted(job.stay, fit_window(job.window, self._engine))
        except Exception as error:
            # Later windows wait for this one, so it needs a result whatever happens.
            log.error("A window could not be fitted. %s", describe(error))
            return Fitted(job.stay, unfitted(job.window, "fit_failed"))
