"""Fitting of the models' hyperparameters and noise latents. Nothing here is public.

A default fit takes this path:

1. `driver.fit` gets a `Problem` (data, priors) and a `FitState` (present values), and decides
   whether to optimise from scratch, from the present values, or both.
2. `Problem.optimize_from_scratch` fits constant noise, then the noise field. After each of these
   stages it also tries any other starting points that `retries` proposes.
3. Every optimisation is `Problem.optimize`: `optimizer.maximize` on an `AnalyticObjective`.
4. `pruning.prune` drops the warp and the site effect unless the data support them.
5. The best `Fit` becomes the new `FitState`. If its noise field follows single runs, it is first
   replaced by a fit with both kernels held.

Kernels of the user's own go through `autograd`, the published objective through `joint`, and many
sites through `vecchia_fit` and `composite_likelihood`. `residual_shape` and
`hyperparameter_averaging` calibrate the predictions after a fit. `common_seeds` fits `SeededGP`.
"""
