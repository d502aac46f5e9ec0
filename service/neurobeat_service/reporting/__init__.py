"""The report of a recording or a stay: one HTML file that opens offline."""
