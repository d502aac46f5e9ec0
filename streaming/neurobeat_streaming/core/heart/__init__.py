"""From ECG or beat times to windows of repaired intervals."""
