"""Effects and their standard errors, for any estimator. It may import `predictor` and `blocks`.

An effect is a contrast, Σ c[i, t] · ite[i, t] over treated cells. Its error has two parts: the
treated units' own noise, and the controls' noise, which reaches it through the counterfactuals.

To follow a standard error to its source, read in this order.

1. From cells to a standard error, on each call for a table:

    cells             each treated cell's counterfactual, effect and variance
    contrasts         their sums by group, and each group's load on the controls
    variance          `variances` adds up a contrast's variance from these parts:
      from_treated      the treated units' own
      from_controls     the controls'
      from_clusters     the clusters', if there are any
      and the part that the covariates' slopes add
    critical          critical values and p-values
    totals            `estimate_totals` runs those steps: every table of effects starts there
    scales            from a total to a mean or a lift. se = √variance × |gain|

2. Where the errors in those parts come from. An estimator settles this when it is fitted, but for
   the correlation, which is found for each table that sums over periods:

    protocols         `VarianceEstimator`: all that the files above know of a mode of inference.
                      The paper's modes are with its estimator. The rest of this list is `robust`
    clusters          `robust_variance`, which estimators call: `robust`, then any clusters
    robust            the errors' scale, and the sandwich
    forecast_errors   the source of both: each control, forecast as if it were treated
    unit_variance     how noisy one unit is against another
    correlation       how one unit's errors go together across periods
    cluster_errors    errors with a whole cluster left out, and the shock that its units share,
      cluster_sums      from these sums over each block

3. Off that path:

    running, running_variance, running_treated     cumulative effects
    differences                                    one group's effect less another's
    influence, concentration                       which units an overall effect rests on

Shapes add these letters to those of `_core`: P treated periods, E (cohort, period) pairs, G groups,
L clusters, S independent sources of error, p covariates and m controls. In formulas, x, a and
P[i, k] are as in `predictor`. A name in quotes, such as "Aggregates", is a heading of
docs/method.md.
"""
