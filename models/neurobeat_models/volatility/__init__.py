"""The conditional variance: ARCH, GARCH and EGARCH by joint maximum likelihood."""
