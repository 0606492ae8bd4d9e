"""One folder for each estimator. They may import the rest of the core, and not each other."""
