"""The feeds that bring files and HL7 to the beds: the MLLP server, the watched folder and uploads."""
