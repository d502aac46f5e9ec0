"""Spectra, and the power in their bands."""
