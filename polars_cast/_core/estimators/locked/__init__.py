"""Our estimator for data finer than a year. It learns only from before launch. Start at `method`.

    method          the steps, from top to bottom
    covariates      slopes and traits, from before the first launch
    epochs          the cohorts that share one model, and how that model is learnt:
      pool            the units that it is learnt from
      fill            the gaps in their histories
      over_time       the covariance over time, which gives baselines and innovations
      across_units    the covariance across units, as scores and a variance of each unit's own
    regression      each period's regression on the controls, which gives counterfactuals
    variance        the errors' covariance across periods, and each treated unit's own error

Shapes use W periods in an epoch's window, P periods from a launch on, and r scores. Nothing that is
computed for a period may depend on a later one, on the count of periods, or on a later launch.
"""
