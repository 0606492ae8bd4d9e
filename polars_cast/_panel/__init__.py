"""From a long frame to blocks of units and back. Every input rule is here, and no statistics."""
