"""Files that are posted to the API."""
