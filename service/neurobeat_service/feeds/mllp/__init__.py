"""HL7 over MLLP."""
