"""Columns one at a time: which they are, and their ids, numbers and distinct values.

It imports nothing else of `_panel`.
"""
