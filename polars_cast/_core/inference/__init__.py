"""Cells, contrasts and their variances, for any estimator.

It may import `predictor` and `blocks`.
"""
