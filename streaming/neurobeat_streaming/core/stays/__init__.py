"""Stays and the ledger: which patient a bed's data belongs to, and which of it is new."""
