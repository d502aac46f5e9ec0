"""Results as read-only FHIR R4 Observations."""
