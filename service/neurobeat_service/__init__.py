"""The store, the API, the dashboard and the command line."""
