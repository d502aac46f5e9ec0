import os
import re
import shlex
import subprocess
from pathlib import Path

import numpy as np
import psutil
import pytest

from neurobeat_service.errors import UserError
from neurobeat_service.processes import core_count, run_tasks
from neurobeat_service.research.batch.manifest import read_manifest
from neurobeat_service.research.batch.runner import run_batch
from neurobeat_service.research.cohort.command import study_cohort
from neurobeat_service.research.cohort.measure import CohortJob
from neurobeat_service.research.cohort.people import collect_people, people_table
from neurobeat_service.research.output import table_rows
from neurobeat_service.settings import Settings
from neurobeat_streaming.readers import ReadOptions
from neurobeat_streaming.simulation import SCENARIOS
from tests.support.cohorts import write_person
from tests.support.processes import COMMAND, environment, is_gone, started, until
from tests.support.signals import read_table

PAGE = Path(__file__).parents[4] / "docs/researcher/cohort.md"


def run_cohort_job(manifest, folder):
    """The people's rows, and how many recordings were kept from before."""
    entries, progress = read_manifest(manifest, ReadOptions(), needs_groups=True).entries, []
    folder.mkdir(exist_ok=True)
    outcomes = run_batch(entries, CohortJob("fixed"), Settings(), folder, lambda done, *_: progress.append(done))
    return table_rows(people_table(collect_people(outcomes))), progress[0]


def test_the_walk_through_finds_what_it_plants(tmp_path):
    (script,) = re.findall(r"```sh\n(.*?)```", PAGE.read_text(), re.DOTALL)
    script = f'neurobeat() {{ command {shlex.join(COMMAND)} "$@"; }}\n{script}'
    done = subprocess.run(["sh", "-ec", script], cwd=tmp_path, env=environment(), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "[10/10]" in done.stderr
    assert re.search(r"differ between the groups at q < 0.05: d, ", done.stdout)
    people, listed = read_table(tmp_path / "results/people.csv"), read_table(tmp_path / "manifest.csv")
    assert [{name: row[name] for name in ("file", "group")} for row in people] == listed
    for group, d in (("low", 0.4), ("high", 0.9)):
        assert np.mean([float(row["d"]) for row in people if row["group"] == group]) == pytest.approx(d, abs=0.07)
    test, scored = (read_table(tmp_path / f"results/{name}.csv")[0] for name in ("group_tests", "discrimination"))
    assert (test["measure"], test["effect_size"], scored["accuracy"]) == ("d", "1.0", "1.0")
    assert (tmp_path / "results/report.html").read_text().count("<figure>") == 4
    assert all(f"`{table.name}`" in PAGE.read_text() for table in (tmp_path / "results").glob("*.csv"))


def test_a_killed_run_goes_on_and_leaves_no_process(tmp_path):
    write_person(tmp_path / "a", SCENARIOS["plateau-waves"], 1, seed=0)
    # Long enough to be at work when the run is killed.
    (tmp_path / "b-rr.txt").write_text((tmp_path / "a-rr.txt").read_text() * 300)
    (tmp_path / "bad.txt").write_text("800\n810\n" * 300 + "8l0\n805\n")
    manifest, out, log = tmp_path / "m.csv", tmp_path / "out", tmp_path / "log"
    manifest.write_text("file,group,person\na-*,<ill>,=A1\nb-rr.txt,<ill>,B\nbad.txt,other,C\n,other,D\n")
    with started([*COMMAND, "cohort", manifest, "--out", out], log, env=environment()) as run:
        until(lambda: "=A1 done" in log.read_text(), timeout_s=300)
        children = until(psutil.Process(run.pid).children)
        run.kill()
    until(lambda: all(map(is_gone, children)))
    assert not (out / "people.csv").exists()

    write_person(tmp_path / "b", SCENARIOS["stable"], 1, seed=1)
    progress = []
    results = study_cohort(manifest, out, "fixed", Settings(), lambda done, *_: progress.append(done))
    assert progress == [1, 2, 3, 4]
    people = read_table(out / "people.csv")
    assert [(row["person"], bool(row["d"])) for row in people] == [("'=A1", 1), ("B", 1), ("C", 0), ("D", 0)]
    assert "bad.txt, line 601" in people[2]["reason"]
    assert "names no file" in people[3]["reason"]
    assert all("Too few" in text for label, text in results.summary if label == "Finding")
    report = (out / "report.html").read_text()
    assert "bad.txt, line 601" in report
    assert ("&lt;ill&gt;" in report, "<ill>" in report) == (True, False)


def test_a_person_counts_once_by_beats_and_only_what_changed_is_done_again(tmp_path):
    manifest, kept = tmp_path / "m.csv", tmp_path / "kept"
    for name, d, hours in (("a", 0.3, 0.5), ("b", 0.9, 1)):
        write_person(tmp_path / name, SCENARIOS["stable"].adjusted(d=d), hours, seed=0)
    manifest.write_text("file,group\na-rr.txt,x\nb-rr.txt,x\n")
    apart, _ = run_cohort_job(manifest, kept)
    manifest.write_text("file,group,person\na-rr.txt,y,P\nb-rr.txt,y,P\n")
    (joined,), reused = run_cohort_job(manifest, kept)
    assert (reused, joined["recordings"], joined["beats"]) == (2, 2, sum(row["beats"] for row in apart))
    assert joined["d"] == pytest.approx(sum(row["d"] * row["beats"] for row in apart) / joined["beats"])

    next(kept.iterdir()).write_text('{"format": 1, "sta')
    assert run_cohort_job(manifest, kept) == ([joined], 1)
    write_person(tmp_path / "b", SCENARIOS["stable"].adjusted(d=0.3), 1, seed=0)
    (changed,), reused = run_cohort_job(manifest, kept)
    assert (reused, changed["d"]) == (1, pytest.approx(0.3, abs=0.1))


def test_every_core_works_at_once_and_a_death_costs_one_task(tmp_path):
    def meet():
        (tmp_path / str(os.getpid())).touch()
        until(lambda: len(list(tmp_path.iterdir())) == core_count())

    answers = dict(run_tasks([*[meet] * core_count(), lambda: os.kill(os.getpid(), 9)]))
    assert "signal 9" in answers.pop(core_count())
    assert list(answers.values()) == [None] * core_count()


def test_the_manifest_is_never_overwritten(tmp_path):
    (tmp_path / "people.csv").write_text("file,group\na.txt,x\n")
    with pytest.raises(UserError, match="overwrite the input"):
        study_cohort(tmp_path / "people.csv", tmp_path, "fixed", Settings(), print)
