"""The linear algebra of the GPs, on plain arrays and tensors. Nothing here is public.

`families` and `correlation` define the built-in kernels. `woodbury` is the likelihood under
replication, and `gram` and `main_effects` have the NumPy matrices that its analytic fit needs.
`kriging` is the exact posterior, `vecchia` with `blocks` the approximate one, and `seeded` that of
runs with shared seeds. `compiled` with `numba_cache`, `lapack` and `parallel_predict` are fast
paths. The symbols are those of ``docs/maths.md``.

A ``root`` is a Cholesky factor: lower (L) for tensors, and upper (U = Lᵀ) for NumPy arrays. To
whiten a vector is to multiply it by L⁻¹. Inputs named ``z`` are scaled: multiplied by the family's
rate, and divided by the lengthscales.
"""
