"""HL7 v2 observations, from a socket or from a capture."""
