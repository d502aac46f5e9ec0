"""Simulated 10 s means whose PRx has, or has not, a minimum at a known CPP."""

import numpy as np
from scipy.signal import lfilter

from neurobeat_streaming.core.chunks import Samples
from neurobeat_streaming.core.trends.grid import EPOCH_S

EPOCHS_PER_HOUR = 3600 // EPOCH_S


def ar1(random, epochs, time_constant_s):
    """A stationary first-order autoregression of unit variance."""
    pole = np.exp(-EPOCH_S / time_constant_s)
    return lfilter([np.sqrt(1 - pole**2)], [1, -pole], random.standard_normal(epochs), zi=[pole * random.normal()])[0]


def drifting_cpp(random, hours):
    """Simulate a CPP that drifts over about an hour, with a mean of 75 and an SD of 10 mmHg."""
    drift = lfilter([0.03], [1, -0.97], ar1(random, (hours + 1) * EPOCHS_PER_HOUR, 1800))[EPOCHS_PER_HOUR:]
    return 75 + 10 * (drift - drift.mean()) / drift.std()


def reactivity(random, cpp, kind):
    """The true correlation in each epoch, and the CPP at which it is lowest, if there is one."""
    if kind == "optimum":
        best = random.uniform(68, 82)
        return np.tanh(-0.25 + 0.6 * ((cpp - best) / 15) ** 2), best
    level = random.uniform(-0.3, 0.6)
    return np.tanh(level + {"constant": 0.0, "drifting": 0.3}[kind] * ar1(random, len(cpp), 1800)), None


def supplied_feed(seed, kind, hours=8):
    """CPP and PRx as a trend export has them. The noise on Fisher's z is a 5 min moving average, with an SD of 0.25."""
    random = np.random.default_rng(seed)
    cpp = drifting_cpp(random, hours)
    true_prx, best = reactivity(random, cpp, kind)
    noise = np.convolve(random.normal(0, 0.25 / np.sqrt(30), len(cpp) + 29), np.ones(30), "valid")
    prx = np.tanh(np.arctanh(np.clip(true_prx, -0.99, 0.99)) + noise)
    return [Samples("cpp", 0, 1 / EPOCH_S, cpp), Samples("prx", 0, 1 / EPOCH_S, prx)], best


def pressure_feed(seed, kind, hours=8):
    """ICP and arterial pressure with slow waves, so that PRx has the noise of overlapping 5 min correlations."""
    random = np.random.default_rng(seed)
    cpp = drifting_cpp(random, hours)
    true_prx, best = reactivity(random, cpp, kind)
    arterial, cranial = (ar1(random, len(cpp), 20) for _ in range(2))
    icp = 15 + 1.5 * (true_prx * arterial + np.sqrt(1 - true_prx**2) * cranial)
    return [Samples("icp", 0, 1 / EPOCH_S, icp), Samples("abp", 0, 1 / EPOCH_S, cpp + 15 + 3 * arterial)], best
