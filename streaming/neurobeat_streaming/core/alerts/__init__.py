"""Alert rules: when an alert is raised, escalated and ended."""
