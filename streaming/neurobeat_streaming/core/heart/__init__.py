"""The heart stage: from ECG or beat times to windows of corrected RR intervals.

`stage.Heart` runs the steps in this order:

1. `preprocess`, `pacing` and `leads` filter the leads and align them on one 125 Hz grid.
2. `qrs_classifier`, `qrs_selection`, `fiducial` and `quality` detect, time and grade the beats. `detector` drives them.
3. `beat_merger` prefers the beats that a monitor supplies to the detected ones.
4. `rr_correction` corrects the intervals around ectopic, missed and extra beats.
5. `rhythm` and `segmenter` cut the intervals into windows, and withhold those that must not be fitted.
"""

import lazy_loader

# The names are in __init__.pyi, and load on first use. Most processes do not need numba, which takes 70 MB and most
# of a second to load.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
