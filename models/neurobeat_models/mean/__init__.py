"""The conditional mean: long memory, autoregression and their tests."""
