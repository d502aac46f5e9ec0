"""Every sample of a table gets its true time, however the times were written."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from neurobeat_streaming.readers import ReadError
from neurobeat_streaming.readers.tabular import datetimes
from neurobeat_streaming.readers.tabular.blocks import SpillBuffer
from neurobeat_streaming.readers.tabular.datetimes import detect_date_format
from neurobeat_streaming.readers.tabular.signals import measure_period
from tests.streaming.readers.exports import AUTUMN_S, BERLIN, SPRING_S, START_S, ramp, serial, spelled, table, wall_s
from tests.streaming.readers.reading import assert_timed, has_note, rates_hz, read, times_s

ISO = "%Y-%m-%dT%H:%M:%S.%f"


def sample_times_s(rate_hz, seconds, start_s=START_S):
    return start_s + np.arange(round(rate_hz * seconds)) / rate_hz


def assert_read(path, expected_s, within_s=2e-6, **options):
    recording, values = read(path, **options)
    assert np.array_equal(values["icp"], ramp(len(expected_s)))
    assert_timed(recording, "icp", expected_s, within_s)
    return recording


def export(stamps, heading="DateTime"):
    return table(f"{heading},icp[mmHg]", stamps, ramp(len(stamps)))


@pytest.mark.parametrize("decimals", [5, 6, 7, 10])
@pytest.mark.parametrize("rate_hz", [1, 62.5, 128, 250, 360])
def test_rounded_serial_days_give_the_exact_rate_and_keep_gaps(saved, rate_hz, decimals):
    true_s = np.append(
        sample_times_s(rate_hz, 2000 / rate_hz + 8), sample_times_s(rate_hz, 2000 / rate_hz + 8, START_S + 3000)
    )
    recording = assert_read(saved(export(serial(true_s, decimals))), true_s)
    assert rates_hz(recording) == {("icp", rate_hz)}
    assert recording.format == "ICM+ text"


@pytest.mark.parametrize("decimals", [6, 7, 10])
def test_gaps_at_any_moment_are_placed_to_a_sample(saved, decimals):
    true_s = np.delete(sample_times_s(250, 40, START_S + 0.3217), np.r_[1234:1500, 5000:5060, 7777:9000])
    assert_read(saved(export(serial(true_s, decimals))), true_s, 0.004)


@pytest.mark.parametrize("stamps", [serial, lambda times: [f"{time:.2f}" for time in times]])
def test_single_lost_rows_are_gaps(saved, stamps):
    true_s = np.delete(sample_times_s(100, 30), [5, 700, 702, 1900, 2500])
    assert_read(saved(export(stamps(true_s), "time")), true_s)


@pytest.mark.parametrize("rate_hz", [128, 300, 400, 600, 1000, 2000])
@pytest.mark.parametrize("stamps", [serial, lambda times: spelled(times, ISO)])
def test_times_rounded_to_a_millisecond_give_the_exact_rate(saved, stamps, rate_hz):
    true_s = sample_times_s(rate_hz, 4)
    assert rates_hz(assert_read(saved(export(stamps(true_s.round(3)))), true_s, 0.001)) == {("icp", rate_hz)}


@pytest.mark.parametrize("rate_hz", [250, 249.9871])
def test_the_rate_does_not_drift_over_hours(rate_hz):
    stamps = SpillBuffer(1)
    stamps.append(np.rint((START_S + np.arange(2_000_000) / rate_hz) / 0.0864) * 86_400)
    assert 1e6 / measure_period(stamps, "days").period_us == pytest.approx(rate_hz, rel=1e-6)


def test_a_clock_that_wanders_is_followed_with_no_sample_lost(saved):
    true_s = START_S + np.cumsum(0.02 * (1 + 0.002 * np.sin(np.arange(20_000) / 3000)))
    assert_read(saved(export(serial(true_s))), true_s, 0.035)


@pytest.mark.parametrize(
    "delay_s", [lambda rng, t: rng.uniform(-0.003, 0.003, len(t)), lambda rng, t: 0.9 * (-t % 0.08)]
)
def test_a_logger_that_stamps_rows_late_leaves_no_gaps(saved, delay_s):
    true_s = sample_times_s(100, 60)
    stamps = [f"{time:.6f}" for time in true_s + delay_s(np.random.default_rng(0), true_s - START_S + 0.001)]
    assert rates_hz(assert_read(saved(export(stamps, "time")), true_s, 0.05)) == {("icp", 100)}


@pytest.mark.parametrize("rates", [(100, 250), (250, 100)])
def test_a_change_of_rate_is_followed(saved, rates):
    true_s = np.append(sample_times_s(rates[0], 50), sample_times_s(rates[1], 50, START_S + 60))
    assert_read(saved(export(serial(true_s))), true_s)


@pytest.mark.parametrize(
    "time_format",
    [
        *(ISO, f"{ISO}Z", f"{ISO}+00:00", "%Y-%m-%d %H:%M:%S", "%Y/%m/%d %H:%M:%S.%f", "%Y%m%d%H%M%S.%f"),
        *("%d/%m/%Y %H:%M:%S.%f", "%d.%m.%y %H:%M:%S", "%-m/%-d/%Y %-I:%M:%S %p", "%d-%b-%Y %X", '"%a, %d %B %Y %X"'),
        *("%d/%m/%Y %H:%M", "%Y-%m-%d,%H:%M:%S.%f", "%d.%m.%Y %H.%M.%S", "[%X.%f %d/%m/%Y]"),
        *("%d%b%Y:%X", "%dth %B %Y %X", "%d. Jänner %Y %X", "%d-janv.-%y %X", "%d/ene/%Y %X"),
        *("%a %b %e %X %Y", "%a %b %d %X.%f UTC %Y", "%y-%m-%d %X", "%y/%m/%d,%H:%M:%S"),
        *("%F_%H-%M-%S", "%d/%b/%Y:%X +0000 UTC", "%Y年%m月%d日 %X", "%Y. %m. %d. %X utc", "%F 00:00:00,%H:%M:%S"),
    ],
)
def test_any_format_of_dates_gives_the_same_times(saved, time_format):
    true_s = sample_times_s(5, 240, START_S + 16 * 3600 - 120)
    assert_read(saved(export(spelled(true_s, time_format), "Date,Time" if ",%H" in time_format else "Time")), true_s)


def day_fractions(times_s):
    return [f"{part:.10f}" for part in times_s % 86_400 / 86_400]


@pytest.mark.parametrize("period_s", [0.004, 60])
@pytest.mark.parametrize(
    ("date", "time"),
    [(None, None), (None, "%X.%f"), ("%d/%m/%Y", None), ("%Y%m%d", None)],
)
def test_a_date_and_a_time_in_two_columns_may_each_be_serial(saved, date, time, period_s):
    ends_s = START_S + 16 * 3600 + period_s * np.arange(-150, 150)
    days = spelled(ends_s, date) if date else (ends_s // 86_400 + 25_569).astype(int)
    times = spelled(ends_s, time) if time else day_fractions(ends_s)
    assert_read(saved(table("Date,Time,icp", days, times, ramp(300))), ends_s - 60 * (period_s == 60))


def test_parts_of_a_day_are_not_taken_for_seconds(saved):
    recording, _ = read(saved(export(day_fractions(sample_times_s(1 / 60, 7200, 83_000)), "Time")))
    assert (recording.has_clock, recording.duration_us) == (False, 7200e6)


def test_time_spans_pass_their_first_day(saved):
    spans = [pd.Timedelta(milliseconds=86_399_000 + 4 * row) for row in range(500)]
    for cells in (spans, [f'"{span.to_pytimedelta()}"' for span in spans]):
        assert_read(saved(export(cells, "time")), sample_times_s(250, 2, 0))


def test_a_year_of_two_digits_is_placed_by_evidence_or_with_a_note(saved):
    true_s = sample_times_s(1, 20)
    path = saved(export(spelled(true_s, "%y-%m-%d %X")))
    assert has_note(read(path)[0], "come last, as in 2025-01-26. If not, give --dates year-first")
    assert not has_note(assert_read(path, true_s, dates="year-first"), "two digits")
    assert detect_date_format(["26-01-25 08:00"]) == detect_date_format(["31-01-25 08:00"]) == "%d %m %y"


def test_a_year_does_not_come_last_if_that_lies_in_the_future(monkeypatch):
    monkeypatch.setattr(datetimes, "_is_in_future", lambda days: days[0].year > 2026)
    assert detect_date_format(["26-01-28 08:00"]) == "%y %m %d"
    assert detect_date_format(["28-01-26 08:00"]) == "%d %m %y"


@pytest.mark.parametrize("stamps", [serial, lambda times: spelled(times, "%d/%m/%y %X")])
def test_the_newest_row_may_come_first(saved, stamps):
    true_s = np.delete(sample_times_s(0.5, 7400, AUTUMN_S - 3700), np.r_[20:50])
    heading, *rows = export(stamps(wall_s(true_s))).splitlines(keepends=True)
    assert_read(saved("".join([heading, *rows[::-1]])), true_s, timezone=BERLIN)
    with pytest.raises(ReadError, match=r"line 1851: .*--timezone"):
        read(saved("".join([heading, *rows[::-1]])))


def test_newest_first_rows_that_share_their_times_are_refused(saved):
    with pytest.raises(ReadError, match="their order is lost"):
        read(saved(export(spelled(sample_times_s(10, 20)[::-1], "%F %X"))))


def test_serial_days_that_are_no_date_are_read_only_on_request(saved):
    path = saved(export(serial(sample_times_s(100, 5, 200_000 * 86_400))))
    with pytest.raises(ReadError, match=r"day 225,569 is no likely date.*--unit DateTime=days"):
        read(path)
    assert_read(path, sample_times_s(100, 5, 0), 1e-5, units={"DateTime": "days"})


def test_named_zones_pass_a_clock_change(saved):
    true_s = sample_times_s(1, 40, AUTUMN_S - 20)
    assert_read(saved(export([f"{datetime.fromtimestamp(at, ZoneInfo(BERLIN)):%F %X %Z}" for at in true_s])), true_s)


@pytest.mark.parametrize(
    "names",
    [
        "January February March April May June July August September October November December",
        "Jan Feb Mär Apr Mai Jun Jul Aug Sep Okt Nov Dez",
        "janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc.",
        "gen feb mar apr mag giu lug ago set ott nov dic",
        "jan fev mrt abr mei jun jul ago set out nov dez",
    ],
)
def test_months_are_known_by_name(names):
    assert [datetimes.parse_date(f"25 {name} 2026", "%d M%m %Y").month for name in names.split()] == list(range(1, 13))


def test_serial_days_may_have_been_moved_to_another_century(saved):
    true_s = sample_times_s(100, 5, START_S + 50_000 * 86_400)
    assert_read(saved(export(serial(true_s))), true_s, 1e-5)


def test_midnight_may_be_written_as_the_date_alone(saved):
    true_s = sample_times_s(1, 50, START_S - 8 * 3600)
    assert_read(saved(export([cell.removesuffix(" 00:00:00") for cell in spelled(true_s, "%d/%m/%Y %X")])), true_s)


@pytest.mark.parametrize("per_second", [1, 1e3, 1e6, 1e9])
def test_unix_times_need_no_unit(saved, per_second):
    true_s = sample_times_s(4, 60)
    assert_read(saved(export([f"{time * per_second:.2f}" for time in true_s], "timestamp")), true_s, timezone=BERLIN)


@pytest.mark.parametrize(
    ("heading", "per_second"), [("time", 1), ("t [ms]", 1e3), ("elapsed_min", 1 / 60), ("Zeit", 1)]
)
def test_elapsed_times_give_no_clock(saved, heading, per_second):
    true_s = sample_times_s(125, 20, 0)
    assert not assert_read(saved(export(np.round(true_s * per_second, 8), heading)), true_s).has_clock


def test_times_of_day_pass_midnight(saved):
    assert_read(
        saved(export(spelled(sample_times_s(50, 60, 86_370), "%H:%M:%S.%f"), "time")), sample_times_s(50, 60, 0)
    )


def test_times_with_no_unit_are_judged_by_the_signal_or_refused(saved):
    wave = np.round(12 + 3 * np.sin(np.arange(2000) / 15), 2)
    assert rates_hz(read(saved(table("time,ecg", 4 * np.arange(2000), wave)))[0]) == {("ecg", 250)}
    path = saved(table("time,icp", 10 * np.arange(2000), wave))
    with pytest.raises(ReadError, match="--unit time=s or =ms"):
        read(path)
    assert rates_hz(read(path, units={"time": "ms"})[0]) == rates_hz(read(path, rate_hz=100)[0]) == {("icp", 100)}


def test_a_date_that_could_be_either_way_needs_its_flag(saved):
    true_s = sample_times_s(1, 100, START_S + 68 * 86_400)
    path = saved(export(spelled(true_s, "%d/%m/%Y %X")))
    with pytest.raises(ReadError, match=r"'03/04/2026'.*--dates day-first"):
        read(path)
    assert_read(path, true_s, dates="day-first")
    assert_read(path, true_s - 30 * 86_400, dates="month-first")


@pytest.mark.parametrize("time_format", ["%d/%m/%Y %X", "%m/%d/%Y %X"])
def test_the_next_day_settles_the_order_of_a_date(saved, time_format):
    true_s = sample_times_s(1, 30_000, START_S + 68 * 86_400 + 8 * 3600)
    assert_read(saved(export(spelled(true_s, time_format))), true_s)


@pytest.mark.parametrize("period_s", [10, 60])
@pytest.mark.parametrize("decimals", [5, 6, 10])
def test_a_trend_row_is_the_period_that_ends_at_its_time(saved, period_s, decimals):
    ends_s = START_S + period_s * np.delete(np.arange(1, 500), np.r_[40, 100:130, 200:300:2])
    assert_read(saved(export(serial(ends_s, decimals))), ends_s - period_s)


def test_values_at_odd_times_keep_their_times(saved):
    true_s = START_S + np.cumsum([0, 300, 412, 3, 3600, 77, 901])
    assert_read(saved(export(spelled(true_s, ISO))), true_s)


@pytest.mark.parametrize("change_s", [SPRING_S, AUTUMN_S])
@pytest.mark.parametrize("stamps", [serial, lambda t: serial(t, 5), lambda t: spelled(t, "%d/%m/%Y %X")])
@pytest.mark.parametrize(("from_s", "to_s"), [(-3700, 3700), (-20, 20), (3500, 3700), (3600, 3620)])
def test_local_times_pass_a_clock_change(saved, change_s, stamps, from_s, to_s):
    true_s = sample_times_s(50 if to_s - from_s < 100 else 0.5, to_s - from_s, change_s + from_s)
    assert_read(saved(export(stamps(wall_s(true_s)))), true_s, timezone=BERLIN)


@pytest.mark.parametrize("gap_s", [(-600, 600), (-2400, 2400), (-5000, 1800), (-1800, 5000)])
def test_a_clock_change_may_fall_in_a_gap(saved, gap_s):
    true_s = np.append(
        sample_times_s(0.5, 2000, AUTUMN_S + gap_s[0] - 2000), sample_times_s(0.5, 4000, AUTUMN_S + gap_s[1])
    )
    assert_read(saved(export(serial(wall_s(true_s)))), true_s, timezone=BERLIN)


def test_two_files_of_the_repeated_hour_follow_one_another(saved):
    true_s = sample_times_s(0.5, 7200, AUTUMN_S - 3600)
    paths = [saved(export(serial(wall_s(half))), f"{number}.csv") for number, half in enumerate(np.split(true_s, 2))]
    assert_timed(read(*paths, timezone=BERLIN)[0], "icp", true_s)


def test_a_clock_change_with_no_zone_names_the_flag(saved):
    with pytest.raises(ReadError, match=r"line 102: .*--timezone"):
        read(saved(export(serial(wall_s(sample_times_s(1, 200, AUTUMN_S - 100))))))


@pytest.mark.parametrize("decimals", [6, 10])
@pytest.mark.parametrize("slow_hz", [125, 100, 1])
def test_a_slower_channel_has_its_own_rate(saved, decimals, slow_hz):
    true_s, slow = sample_times_s(250, 30), np.full(7500, np.nan)
    slow[np.rint(np.arange(30 * slow_hz) * 250 / slow_hz).astype(int)] = ramp(30 * slow_hz)
    path = saved(table("DateTime,ecg,icp", serial(true_s, decimals), ramp(7500), slow))
    recording = assert_read(path, sample_times_s(slow_hz, 30), 0.004)
    assert rates_hz(recording) == {("ecg", 250), ("icp", slow_hz)}
    assert_timed(recording, "ecg", true_s)


def test_two_rates_may_each_have_rows_of_their_own(saved):
    ticks = np.union1d(np.arange(0, 20_000, 4), np.arange(0, 20_000, 10))
    ecg, icp = (np.where(ticks % step, np.nan, ticks // step % 997 / 10) for step in (4, 10))
    recording = assert_read(
        saved(table("DateTime,ecg,icp", serial(START_S + ticks / 1000), ecg, icp)), sample_times_s(100, 20)
    )
    assert_timed(recording, "ecg", sample_times_s(250, 20))


def test_rows_that_were_written_twice_are_read_once(saved):
    lines = export(serial(sample_times_s(100, 20))).splitlines(keepends=True)
    recording = assert_read(saved("".join(lines[:500] + lines[499:900] + lines[850:])), sample_times_s(100, 20))
    assert has_note(recording, "51 rows")
    assert np.all(np.diff(times_s(recording.batches(), "icp")) > 0)
