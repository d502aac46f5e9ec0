"""The alerts on a bed's feed and on the pipeline, which go by the wall clock."""

from neurobeat_service.times import duration
from neurobeat_streaming.core.alerts.alert import Alert
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.stays.ledger import Ledger

KINDS = ("feed_stalled", "feed_lagging", "pipeline_behind", "input_set_aside")
SET_ASIDE_SHOWN_S = 15 * 60
BEHIND_S = 30
CAUGHT_UP_S = 10
# One upload of an old file is no lagging feed.
_KEEPS_COMING_US = 60 * SECOND_US


def feed_alerts(ledger: Ledger, limits: Thresholds, waited_s: int, in_force: set[str], now_us: int) -> list[Alert]:
    """Those whose condition holds now. One in force needs less to go on than it took to start."""
    found = []
    if waited_s >= (CAUGHT_UP_S if "pipeline_behind" in in_force else BEHIND_S):
        found.append(_alert("pipeline_behind", behind_message(waited_s), waited_s, BEHIND_S, now_us))
    if ledger.received_us is None:
        return found
    silent_s = (now_us - ledger.received_us) / SECOND_US
    lag_s = (ledger.received_us - (ledger.newest_us or 0)) / SECOND_US
    keeps_coming = ledger.received_us - (ledger.feeding_since_us or now_us) >= _KEEPS_COMING_US
    if silent_s >= limits.feed_stalled_s:
        message = f"No data has come for {duration(silent_s)}. Check the monitor's connection."
        found.append(_alert("feed_stalled", message, silent_s, limits.feed_stalled_s, now_us))
    elif keeps_coming and lag_s > limits.feed_lagging_s * (0.8 if "feed_lagging" in in_force else 1):
        message = f"Data comes stamped {duration(lag_s)} ago. Check the export's delay and its time zone."
        found.append(_alert("feed_lagging", message, lag_s, limits.feed_lagging_s, now_us))
    return found


def behind_message(waited_s: float) -> str:
    return f"neurobeat is {duration(waited_s)} behind its input, so numbers and alerts come late."


def set_aside_alert(now_us: int) -> Alert:
    message = "neurobeat failed on some of this bed's data and set it aside. The status page says where."
    return Alert("input_set_aside", "technical", now_us, now_us, message)


def outage_alert(silent_s: float, now_us: int) -> Alert:
    message = f"Redis has not answered for {duration(silent_s)}, so no data is taken and no other alert can be raised."
    return _alert("pipeline_behind", message, silent_s, BEHIND_S, now_us)


def _alert(kind: str, message: str, value_s: float, threshold_s: int, now_us: int) -> Alert:
    onset_us = now_us - round(_KEEPS_COMING_US if kind == "feed_lagging" else value_s * SECOND_US)
    duration_s = (now_us - onset_us) // SECOND_US
    return Alert(kind, "technical", onset_us, now_us, message, None, round(value_s), threshold_s, duration_s)
