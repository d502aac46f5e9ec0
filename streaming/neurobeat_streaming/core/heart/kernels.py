"""How the heart stage's kernels are compiled. Leaving out the wrappers that nobody calls saves much of the time."""

from neurobeat_models.jit import compiled

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}

kernel = compiled(**_OPTIONS)
# These two are for functions that only other kernels call. Python must not.
inner = compiled(**_OPTIONS, no_cpython_wrapper=True)
inner_simd = compiled(**_OPTIONS, no_cpython_wrapper=True, fastmath=True)
