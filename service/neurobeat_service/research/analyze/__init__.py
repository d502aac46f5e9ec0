"""`neurobeat analyze`: turns one recording into tables, studies and a report."""
