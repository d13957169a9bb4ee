"""The compiled inner loops of the model, and the SIMD type that they are written with.

A *lane* is one of the `WIDTH` floats in a SIMD value, and a *group* is `WIDTH` pixels or blocks
that are computed together. An array whose shape ends in "lane" holds such values.

    likelihood of the classes   whole_dates, densities (with blocks, cholesky and rows)
    method `adaptive`           index, filter, seasons, smoother (with states); constants
    tools                       jit, lanes, elementary, packing, stored

tests/naive.py has slow, obvious versions of the likelihood, the index, the filter and the smoother.
"""
