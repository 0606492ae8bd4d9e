"""From a long frame to blocks of units. Every input rule is here, and no statistics.

It may import `_common`, and from the core only `blocks`.
"""
