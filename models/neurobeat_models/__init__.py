"""ARFIMA-GARCH models and classic measures of heart rate variability (HRV), on arrays of RR intervals.

To read the code, start at `arfima_garch.fit`, or at `window.measure`, which runs every model on one window.
docs/reference/method.md explains the methods and lists the papers that are cited here.
"""

import lazy_loader

# The public names are listed in __init__.pyi and imported on first use. Most processes do not need numba, which takes
# 70 MB and most of a second to load.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
