"""Word what a user should hear of a fit: of its data, its units and its estimate."""
