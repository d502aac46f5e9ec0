"""The `cohort` command: reads a manifest, measures each recording, and writes the tables and the report."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal

from neurobeat_service.research.batch.manifest import event_files, read_manifest
from neurobeat_service.research.batch.output import (
    describe_recordings,
    prepare_folder,
    recordings_table,
    write_results,
)
from neurobeat_service.research.batch.runner import (
    BatchProgress,
    BatchResults,
    RecordingOutcome,
    ReportSection,
    run_batch,
)
from neurobeat_service.research.cohort.compare import groups_section
from neurobeat_service.research.cohort.discrimination import discrimination_section
from neurobeat_service.research.cohort.measure import CohortJob
from neurobeat_service.research.cohort.paired import events_section, quality_section, waves_section
from neurobeat_service.research.cohort.people import (
    Person,
    collect_group_values,
    collect_people,
    people_by_group,
    people_table,
    segments_table,
)
from neurobeat_service.research.output import Table, format_number, table_rows
from neurobeat_service.settings import Settings
from neurobeat_streaming.readers.errors import format_count

_TABLE_NAMES = (
    "people",
    "segments",
    "recordings",
    "group_summary",
    "group_tests",
    "group_pairs",
    "discrimination",
    "wave_fits",
    "wave_periods",
    "wave_tests",
    "events",
    "event_tests",
    "daily_volatility",
    "model_quality",
)
_SEGMENT_LENGTHS = {"fixed": "of 1024 beats", "adaptive": "of 512 to 3000 beats, cut by AIC"}
# The columns of people.csv that the report shows.
_SUMMARY_COLUMNS = (
    "person",
    "group",
    "segments",
    "valid_segments",
    "d",
    "d_vlf",
    "u",
    "v",
    "xi",
    "day_night_by",
    "waves",
)


def study_cohort(
    path: Path, out: Path, segments: Literal["fixed", "adaptive"], settings: Settings, progress: BatchProgress
) -> BatchResults:
    """Run all cohort studies on the manifest at `path`, and write the results into the folder `out`."""
    manifest = read_manifest(path, settings.read_options(), needs_groups=True)
    event_paths = [file for entry in manifest.entries for file in event_files(entry)]
    cache_folder = prepare_folder(out, "cohort", _TABLE_NAMES, [path, *manifest.paths, *event_paths])
    outcomes = run_batch(manifest.entries, CohortJob(segments), settings, cache_folder, progress)
    people = collect_people(outcomes)
    group_values = collect_group_values(people)
    sections = [
        groups_section(people, group_values),
        discrimination_section(group_values),
        waves_section(people),
        events_section(people),
        quality_section(people),
        _people_section(people, outcomes),
    ]
    summary = [
        *describe_recordings(outcomes, [*manifest.notes, *_notes_on_people(people)]),
        ("People", _describe_people(people)),
        ("Segments", _describe_segments(people, _SEGMENT_LENGTHS[segments])),
        *(("Finding", finding) for section in sections for finding in section.findings),
    ]
    results = BatchResults(f"The cohort of {path.name}", summary, sections, any(person.recordings for person in people))
    write_results(out, results)
    return results


def _people_section(people: Sequence[Person], outcomes: Sequence[RecordingOutcome]) -> ReportSection:
    table = people_table(people)
    rows = (
        {name: format_number(row[name]) if isinstance(row[name], float) else row[name] for name in _SUMMARY_COLUMNS}
        for row in table_rows(table)
    )
    summary = Table.from_rows("people", "The main columns of people.csv", _SUMMARY_COLUMNS, rows)
    return ReportSection("The people", [], [table, segments_table(people), recordings_table(outcomes)], [summary])


def _notes_on_people(people: Sequence[Person]) -> Iterator[str]:
    for person in people:
        if person.recordings and not person.has_values:
            yield f"{person.name} has no values. {person.results[0]['why_none_valid']}"
        if not person.group:
            yield f"{person.name} has no group, and is left out of the comparisons of groups."
        for outcome in person.recordings:
            if problem := outcome.result["events_problem"]:
                yield f"The events of {person.name} are left out. {problem}"
            outside = outcome.result["events_outside"]
            if outcome.entry.events and outside:
                yield f"{person.name} has {format_count(outside, 'event')} outside the data of {outcome.entry.file}."


def _describe_people(people: Sequence[Person]) -> str:
    group_sizes = (
        f"{group}: {sum(person.has_values for person in members):,}"
        for group, members in people_by_group(people).items()
    )
    measured = sum(person.has_values for person in people)
    return f"{measured:,} of {len(people):,} have values ({'; '.join(group_sizes) or 'no groups'})"


def _describe_segments(people: Sequence[Person], length: str) -> str:
    segments = [segment for person in people for segment in person.segments]
    withheld = sum(bool(segment.reason) for segment in segments)
    valid = sum(bool(segment.measures["valid"]) for segment in segments)
    invalid = len(segments) - valid - withheld
    return f"{len(segments):,} {length}: {valid:,} valid, {invalid:,} invalid, {withheld:,} withheld"
