"""What users call: the typed functions, the namespace, and `Fit`.

It may import any layer, but loads NumPy only when first called.
"""
