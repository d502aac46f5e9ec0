"""How the alert rules would have done on an archive, against its ICP episodes."""
