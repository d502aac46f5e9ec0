"""Who is let in, to what, and with how much."""
