"""When an alert is raised, escalated and ended."""
