"""The hot loops, compiled by Numba and vectorised by hand. They change the speed, and never the method.

    summing, scoring   The polynomials' sums and scores, by `loops` or by BLAS. Start here.
    loops, transforms  The polynomials' kernels.
    lanes, shuffles    SIMD vectors: what is done in each lane, and what is done across the lanes.
    exp_log, search    Functions that any kernel may call.
    allocation         `empty`, `zeros` and `flat_view`, which compile sooner than NumPy's.
    compiled           The decorators. `cache` keeps their machine code, under a key from `sources`.
    ahead/             Compiles on the other cores what a first run is about to need.

Export nothing here: a kernel is compiled again whenever a module that it imports changes.
"""
