"""Deletes what a site has chosen not to keep. By default that is nothing."""

from dataclasses import dataclass

import redis
from sqlalchemy import ColumnElement, delete, select

from neurobeat_service.keeping.erasing import erase_stay
from neurobeat_service.settings import Settings
from neurobeat_service.store import points, series
from neurobeat_service.store.database import Database
from neurobeat_service.store.tables import changes, stays
from neurobeat_service.times import now_us
from neurobeat_streaming.core.chunks import DAY_US
from neurobeat_streaming.transport.intake import Intake

EVERY_S = 600


@dataclass(frozen=True)
class Retention:
    settings: Settings
    database: Database
    client: redis.Redis
    intake: Intake

    def apply(self) -> None:
        """A stay at a time, so that the recorder never waits long."""
        if days := self.settings.keep_stays_days:
            for stay_id in self._stays(stays.c.ended_us < _ago_us(days)):
                erase_stay(self.database, self.client, self.intake, stay_id, "retention")
        if days := self.settings.keep_beats_days:
            for stay_id in self._stays(stays.c.start_us < _ago_us(days)):
                with self.database.writing() as connection:
                    points.remove(connection, stay_id, (series.BEATS, series.MODELLED), _ago_us(days))
        if days := self.settings.keep_audit_days:
            with self.database.writing() as connection:
                connection.execute(delete(changes).where(changes.c.time_us < _ago_us(days)))

    def _stays(self, which: ColumnElement[bool]) -> list[str]:
        with self.database.reading() as connection:
            return list(connection.scalars(select(stays.c.id).where(which)))


def _ago_us(days: float) -> int:
    return now_us() - round(days * DAY_US)
