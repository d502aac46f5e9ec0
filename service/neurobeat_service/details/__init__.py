"""Why a window has the numbers that it has."""
