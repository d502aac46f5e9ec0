"""The store, the API, the dashboard and the command line."""

DISCLAIMER = "neurobeat is a research tool, not a certified medical device. Do not base patient care on it."
