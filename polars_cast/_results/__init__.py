"""One panel, estimated, as columns, tables, checks, warnings and displays.

It may import `_panel`, `_common` and `_core`.
"""
