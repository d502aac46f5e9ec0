"""The papers' studies, on one stay or recording."""
