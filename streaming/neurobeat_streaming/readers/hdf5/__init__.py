"""ICM+ HDF5."""
