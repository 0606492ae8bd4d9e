"""Our own estimator. Start at `method`; the rest are its steps and its tuning."""
