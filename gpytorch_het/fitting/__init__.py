"""Fitting of the models' hyperparameters and noise latents. Nothing here is public.

A default fit takes this path:

1. `driver.fit` gets a `Problem` (data, priors) and a `FitState` (present values), and decides
   whether to optimise from scratch, from the present values, or both.
2. `stages.optimize_from_scratch` fits constant noise, then the noise field. Each stage takes the
   best of the optima that the list in `starts` leads to.
3. Every optimisation is `Problem.optimize`: `optimizer.maximize` on an `AnalyticObjective`.
4. `pruning.prune` drops the warp and the site effect unless the data support them.
5. The best `Fit` becomes the new `FitState`. If its noise field follows single runs, it is first
   replaced by a fit with both kernels held.
6. `averaging.draw` weights the optima by `stacking`, and draws around each by `slice_sampling`.
7. `residual_shape` learns the skew and the tails of a run.

Kernels of the user's own go through `autograd`, the published objective through `joint`, and many
sites through `vecchia_fit` and `composite_likelihood`. `common_seeds` fits `SeededGP`.
"""
