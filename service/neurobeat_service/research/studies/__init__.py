"""The studies of one patient. Each reproduces an analysis from the papers."""
