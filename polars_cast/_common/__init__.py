"""The options, errors and column names that every layer but the core speaks in.

It imports no other layer.
"""
