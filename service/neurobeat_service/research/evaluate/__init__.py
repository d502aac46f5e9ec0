"""`neurobeat evaluate`: scores the alert rules against the ICP episodes of an archive."""
