"""Periods and launches: their spellings, their order, and doubts about either.

Of `_panel`, it may import `values`.
"""
