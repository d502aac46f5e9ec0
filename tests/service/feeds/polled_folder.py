"""A bed's folder that the test polls itself, at times that it chooses."""

from dataclasses import replace

from neurobeat_service.feeds.bed_folder import BedFolder
from neurobeat_service.store import watched_files
from neurobeat_streaming.readers import ReadOptions


class PolledFolder:
    def __init__(self, path, reader):
        self.path, self._reader, self._now_s = path, reader, 0
        path.mkdir()
        self.restart()

    def restart(self, **options):
        self.folder = BedFolder(self.path, self.path.name, replace(self._reader, options=ReadOptions(**options)))

    def add(self, name, text):
        (self.path / name).parent.mkdir(exist_ok=True)
        with (self.path / name).open("a") as file:
            file.write(text)

    def wait(self, seconds):
        """Poll now and after each 3 s, and return the files' stored records."""
        for _ in range(seconds // 3 + 1):
            self.folder.poll(self._now_s)
            self._now_s += 3
        with self._reader.database.reading() as connection:
            return {record.name: record for record in watched_files.in_folder(connection, self.path.name)}


def file_counts(files):
    return {name: (one.state, one.accepted, one.duplicate + one.late) for name, one in files.items()}
