"""The live drivers of the signal code."""
