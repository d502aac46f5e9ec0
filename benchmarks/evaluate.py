"""Whether `evaluate` finds a planted early warning, and what it says once the episodes are shifted in time.

python -m benchmarks.evaluate [PEOPLE] [SHIFTS]
"""

import sys

import pandas as pd

from tests.support.cohorts import early_warning_outcomes, evaluate_outcomes, shifted_episodes

SHOWN = ["episodes", "sensitivity", "early_sensitivity", "chance_early_sensitivity", "false_per_day", "lead_min"]

if __name__ == "__main__":
    people, shifts = map(int, [*sys.argv[1:], *[8, 100][len(sys.argv) - 1 :]])
    outcomes = early_warning_outcomes(people, hours=23)
    planted = pd.DataFrame(evaluate_outcomes(outcomes).rules).set_index("rule").query("people > 0")
    print(planted[[*SHOWN, "lead_min_low", "lead_min_high", "early_p"]].round(3).to_string())
    moved = pd.DataFrame(
        row for seed in range(shifts) for row in evaluate_outcomes(outcomes, shifted_episodes(outcomes, seed)).rules
    )
    moved = moved.query("people > 0").assign(significant=lambda rows: rows.early_p <= 0.05)
    print(f"Means over {shifts} shifts")
    print(moved.groupby("rule", sort=False)[[*SHOWN, "significant"]].mean().round(3).to_string())
