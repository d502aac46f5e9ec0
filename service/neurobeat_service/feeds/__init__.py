"""The watched folder and HL7 over MLLP."""
