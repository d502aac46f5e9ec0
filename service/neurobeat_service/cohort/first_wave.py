"""What `cohort` keeps of a recording's plateau waves.

SDNN, d and the finding of volatility all depend on the length of a series, so a wave would differ from its
surroundings by its length alone. Beside the papers' rows there are therefore `matched` ones, which the tests take.
"""

from dataclasses import replace
from typing import Any

from neurobeat_service.studies.findings import Row
from neurobeat_service.studies.subject import Subject
from neurobeat_service.studies.wave_rows import CHANNELS, fit_rows, period_rows
from neurobeat_service.studies.waves import Wave, find_waves
from neurobeat_streaming.core.chunks import MINUTE_US

_HALF_A_PERIOD_US = 5 * MINUTE_US // 2


def first_wave(subject: Subject) -> dict[str, Any]:
    """The first that was seen from its start to its end."""
    waves = find_waves(subject)
    if not (first := next((wave for wave in waves if wave.start_seen and wave.end_seen), None)):
        return {"waves": len(waves), "wave_fits": [], "wave_periods": []}

    def own(rows: list[Row], matched: bool) -> list[Row]:
        return [row | {"matched": matched} for row in rows if row["wave"] == first.number]

    near = waves[max(first.number - 2, 0) : first.number + 1]
    fits = [row for matched in (False, True) for row in own(fit_rows(subject, near, matched=matched), matched)]
    periods = [row | {"matched": row["phase"] != "wave"} for row in own(period_rows(subject, near), False)]
    whole, middle = (
        next(row for row in rows if row["phase"] == "wave")
        for rows in (periods, own(period_rows(subject, [_middle_of(first)]), True))
    )
    # A mean does not depend on the length, and a short wave's would be diluted by its flanks.
    periods.append(middle | {name: whole[name] for name in CHANNELS})
    return {"waves": len(waves), "wave_fits": fits, "wave_periods": periods}


def _middle_of(wave: Wave) -> Wave:
    """With edges that are not seen, so that the periods around it are not measured again."""
    middle_us = (wave.start_us + wave.end_us) // 2
    start_us, end_us = middle_us - _HALF_A_PERIOD_US, middle_us + _HALF_A_PERIOD_US
    return replace(wave, start_us=start_us, end_us=end_us, start_seen=False, end_seen=False)
