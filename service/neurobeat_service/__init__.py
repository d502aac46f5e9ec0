"""The neurobeat service: the command line, API, dashboard, feeds, research tools, exports and database."""

DISCLAIMER = "neurobeat is a research tool, not a certified medical device. Do not base patient care on it."
