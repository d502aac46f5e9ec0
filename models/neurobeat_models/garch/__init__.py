"""Maximum-likelihood estimation of an AR model with ARCH, GARCH or EGARCH errors.

`optimize.fit_volatility` is the entry point. It minimises the objective in `likelihood` with `bfgs`, and takes its
standard errors from `covariance`. `model` holds what the numba engine and the arch engine share.
"""
