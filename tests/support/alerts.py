"""The alerts that some signals give."""

from neurobeat_streaming.core.monitor import BedMonitor


def alerts(kind, *chunks):
    """Each alert of that kind as it last stood."""
    monitor = BedMonitor()
    changes = monitor.push(chunks).alerts + monitor.finish().alerts
    return list({alert.raised_us: alert for alert in changes if alert.kind == kind}.values())


def raised_s(kind, *chunks):
    return [alert.raised_us / 1e6 for alert in alerts(kind, *chunks)]
