"""WFDB records and annotation files.

The wfdb package is the tests' oracle, not the reader. It takes most of a second to import, treats paths as URLs,
reads µV as V, and cannot read in pieces a record that states no length or stores differences.
"""
