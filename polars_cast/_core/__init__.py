"""The numerical core: NumPy and SciPy, with no Polars or column names. It imports no other layer.

Shapes in comments use T periods, n units, K rectangles and rank r. Units lie on the last axis, so
that NumPy's inner loops are long: a matrix here is the transpose of the one in docs/method.md.
"""
