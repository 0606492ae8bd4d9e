"""From a panel to a fitted study: pick the estimator, screen the data, fit, and word the problems.

It may import `_panel`, `_common` and `_core`. Only `registry` loads without NumPy.
"""
