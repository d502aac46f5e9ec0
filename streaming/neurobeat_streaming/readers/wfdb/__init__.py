"""Reader for WFDB, the format of PhysioNet: header files, signal files and annotation files."""
