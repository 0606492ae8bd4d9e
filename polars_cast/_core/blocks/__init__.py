"""Units in blocks, and the algebra that is summed over them. It imports no other part."""
