"""`neurobeat cohort` on the Holter records, and how often its studies find what was planted and what was not.

python -m benchmarks.cohort holter [FOLDER]     keeps the results in FOLDER, if one is given
python -m benchmarks.cohort simulated [TRIALS]
"""

import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import pandas as pd

DATA = Path(os.environ.get("NEUROBEAT_TEST_DATA", "../shared/data")).resolve()
COMMAND = [sys.executable, "-m", "neurobeat_service"]
COMPARED = ["d", "d_vlf", "share_volatility", "share_leverage", "egarch_u", "egarch_v", "xi", "shock_impact"]


def holter(folder):
    groups = {"nsr": "healthy", "chf": "heart failure"}
    rows = [f"{path},{group}" for name, group in groups.items() for path in sorted(DATA.glob(f"holter/{name}*.hea"))]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "manifest.csv").write_text("\n".join(["file,group", *rows, ""]))
    subprocess.run([*COMMAND, "compile"], check=True)
    began, before = time.perf_counter(), os.times()
    subprocess.run([*COMMAND, "cohort", folder / "manifest.csv", "--out", folder], check=True)
    cpu_s = sum(os.times()[2:4]) - sum(before[2:4])
    print(f"{len(rows)} records: {time.perf_counter() - began:.0f} s, {cpu_s:.0f} s of CPU")
    summary, tests = (pd.read_csv(folder / f"group_{name}.csv") for name in ("summary", "tests"))
    summary = summary.pivot(index=["period", "measure"], columns="group", values=["mean", "sd"])
    summary["q", ""] = tests.set_index(["period", "measure"])["q"]
    print(summary.loc[:, COMPARED, :].round(3).to_string())
    print(pd.read_csv(folder / "discrimination.csv").iloc[:, [0, 1, 5, 7, 9]].round(3).to_string())
    people = pd.read_csv(folder / "people.csv")
    print("d_vlf is lower at night in", (people.d_vlf_night < people.d_vlf_day).groupby(people.group).sum().to_dict())


def simulated(trials):
    from tests.support.cohorts import NULL_SCENARIOS, PLANTED_EFFECTS, significant_measures, simulated_people

    outcomes = defaultdict(list)
    for trial in range(trials):
        for study, found in significant_measures(simulated_people(NULL_SCENARIOS, trial)).items():
            outcomes[f"{study}: any finding, with nothing planted"].append(bool(found))
        for label, (scenarios, expected) in PLANTED_EFFECTS.items() if trial % 10 == 0 else ():
            found = significant_measures(simulated_people(scenarios, trial))
            for study, measure in expected.items():
                outcomes[f"{study}: finds {measure}, with {label} planted"].append(measure in found[study])
    for label, values in outcomes.items():
        print(f"{label}: {sum(values)} of {len(values)}")


if __name__ == "__main__":
    part, option = [*sys.argv[1:], None, None][:2]
    if part == "simulated":
        simulated(int(option or 100))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            holter(Path(option or scratch))
