"""What is taken out of the outcomes, or added to the regressions, for either estimator.

Start at `adjustment`. It may import `blocks`.
"""
