"""`neurobeat cohort`: statistics across people and between groups."""
