"""wfdb."""
