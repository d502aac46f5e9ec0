"""Arithmetic that the estimators share. None of it uses BLAS, whose rounding varies with its threads."""
