"""The established measures that the papers set beside their models."""
