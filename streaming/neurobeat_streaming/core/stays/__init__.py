"""Which patient a bed's data belongs to, and what of it is new."""
