"""HL7 v2 observation results (ORU^R01), read from an MLLP connection or from a file."""
