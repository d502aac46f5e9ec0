"""`neurobeat cohort`, from the manifest to the folder."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal

from neurobeat_service.research import stats
from neurobeat_service.research.batch.manifest import event_files, read_manifest
from neurobeat_service.research.batch.runner import (
    Progress,
    RecordingOutcome,
    Results,
    Section,
    describe_recordings,
    gather,
    prepare,
    recordings_table,
    write,
)
from neurobeat_service.research.cohort.compare import discrimination_section, groups_section, quality_section
from neurobeat_service.research.cohort.measure import Measuring
from neurobeat_service.research.cohort.paired import events_section, waves_section
from neurobeat_service.research.cohort.people import Person, grouped, groups_of, people_of, people_table, segments_table
from neurobeat_service.research.output import Cell, Table
from neurobeat_service.settings import Settings
from neurobeat_streaming.readers.errors import counted

TABLES = (
    *("people", "segments", "recordings", "group_summary", "group_tests", "group_pairs", "discrimination"),
    *("wave_fits", "wave_periods", "wave_tests", "events", "event_tests", "daily_volatility", "model_quality"),
)
_SEGMENTS = {"fixed": "of 1024 beats", "adaptive": "of 512 to 3000 beats, cut by AIC"}
_SHOWN = ("person", "group", "segments", "valid_segments", "d", "d_vlf", "u", "v", "xi", "day_night_by", "waves")


def study_cohort(
    path: Path, out: Path, segments: Literal["fixed", "adaptive"], settings: Settings, progress: Progress
) -> Results:
    manifest = read_manifest(path, settings.read_options(), needs_groups=True)
    events = [file for entry in manifest.entries for file in event_files(entry)]
    folder = prepare(out, "cohort", TABLES, [path, *manifest.paths, *events])
    outcomes = gather(manifest.entries, Measuring(segments), settings, folder, progress)
    people = people_of(outcomes)
    values = grouped(people)
    sections = [groups_section(people, values), discrimination_section(values), waves_section(people)]
    sections += [events_section(people), quality_section(people), _people_section(people, outcomes)]
    summary = [
        *describe_recordings(outcomes, [*manifest.notes, *_notes(people)]),
        ("People", _counted_people(people)),
        ("Segments", _counted_segments(people, _SEGMENTS[segments])),
        *(("Finding", finding) for section in sections for finding in section.findings),
    ]
    results = Results(f"The cohort of {path.name}", summary, sections, any(person.read for person in people))
    write(out, results)
    return results


def _people_section(people: Sequence[Person], outcomes: Sequence[RecordingOutcome]) -> Section:
    table = people_table(people)
    places = [table.columns.index(name) for name in _SHOWN]
    cells = ([row[place] for place in places] for row in table.rows)
    rows: list[list[Cell]] = [
        [stats.figure(cell) if isinstance(cell, float) else cell for cell in row] for row in cells
    ]
    shown = Table("people", "Some columns of people.csv", list(_SHOWN), rows)
    return Section("The people", [], [table, segments_table(people), recordings_table(outcomes)], [shown])


def _notes(people: Sequence[Person]) -> Iterator[str]:
    for person in people:
        if person.read and not person.beats("all"):
            yield f"{person.name} has no values. {person.results[0]['why_none_valid']}"
        if not person.group:
            yield f"{person.name} has no group, and is in no comparison of groups."
        for outcome in person.read:
            if problem := outcome.result["events_problem"]:
                yield f"The events of {person.name} are left out. {problem}"
            if outcome.entry.events and (outside := outcome.result["events_outside"]):
                yield f"{person.name}: {counted(outside, 'event')} outside the data of {outcome.entry.file}."


def _counted_people(people: Sequence[Person]) -> str:
    sizes = (
        f"{name}: {sum(bool(person.beats('all')) for person in members):,}"
        for name, members in groups_of(people).items()
    )
    measured = sum(bool(person.beats("all")) for person in people)
    return f"{measured:,} of {len(people):,} have values ({'; '.join(sizes) or 'no groups'})"


def _counted_segments(people: Sequence[Person], kind: str) -> str:
    segments = [segment for person in people for segment in person.segments]
    withheld = sum(bool(segment.reason) for segment in segments)
    valid = sum(bool(segment.measures["valid"]) for segment in segments)
    invalid = len(segments) - valid - withheld
    return f"{len(segments):,} {kind}: {valid:,} valid, {invalid:,} invalid, {withheld:,} withheld"
