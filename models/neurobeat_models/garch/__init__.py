"""garch."""
