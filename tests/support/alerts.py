"""Helpers that run chunks through a `BedMonitor` and return its alerts."""

from neurobeat_streaming.core.monitor import BedMonitor


def alerts(kind, *chunks):
    """Return the last revision of each alert of one kind."""
    monitor = BedMonitor()
    changes = monitor.push(chunks).alerts + monitor.finish().alerts
    return list({alert.raised_us: alert for alert in changes if alert.kind == kind}.values())


def raised_s(kind, *chunks):
    """Return the time in seconds at which each alert of one kind was raised."""
    return [alert.raised_us / 1e6 for alert in alerts(kind, *chunks)]
