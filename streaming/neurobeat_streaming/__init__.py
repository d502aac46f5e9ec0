"""Signal processing, file readers and the Redis transport: from signals to beats, windows, trends and alerts."""

import lazy_loader

# The names are in __init__.pyi. Most processes need no compiler, which takes 70 MB and most of a second to load.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
