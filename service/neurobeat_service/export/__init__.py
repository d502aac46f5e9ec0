"""Exports of stored results: CSV, Parquet, ICM+ text and HDF5, the rolling export, and FHIR."""
