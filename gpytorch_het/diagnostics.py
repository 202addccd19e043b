"""Checking a fit, and choosing between two."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.data.grouping import group_equal_rows
from gpytorch_het.data.replicates import Replicates
from gpytorch_het.frozen_gp import frozen_gp_of
from gpytorch_het.models.seeded import SeededGP
from gpytorch_het.models.surrogate import Surrogate
from gpytorch_het.prediction import Prediction, with_row_labels
from gpytorch_het.tables.runs import read_runs
from gpytorch_het.validation.arguments import ArrayLike, Seed, as_count, as_outputs, as_seed
from gpytorch_het.validation.label_alignment import agreed_names, require_aligned

__all__ = [
    "Comparison",
    "Outliers",
    "Scores",
    "compare",
    "evaluate",
    "leave_one_out",
    "log_likelihood",
    "outliers",
]


class Scores(NamedTuple):
    """Averages over held-out runs.

    Attributes:
        rmse: Root mean squared error of the predicted mean, in Y's units.
        nlpd: Negative log predictive density; lower is better.
        score: −(y − mean)²/variance − log variance, the proper score of Gneiting and Raftery
            (2007, Eq. 27) that the hetGP papers use; higher is better.
        coverage: The share of runs inside the prediction interval.
    """

    rmse: float
    nlpd: float
    score: float
    coverage: float


class Comparison(NamedTuple):
    """How much better the first model predicts unseen runs than the second.

    Attributes:
        difference: The difference in log density per run; positive favours the first.
        standard_error: The standard error of the difference, with the runs at a site as one unit.
    """

    difference: float
    standard_error: float

    @property
    def winner(self) -> str | None:
        """The better model, ``"first"`` or ``"second"``.

        It is None if the difference is within both two standard errors and one nat.
        """
        # A few huge losses inflate the standard error as much as the difference.
        if abs(self.difference) <= min(2 * self.standard_error, 1.0):
            return None
        return "first" if self.difference > 0 else "second"

    def __str__(self) -> str:
        summary = f"The {self.winner} model is better" if self.winner else "No clear difference"
        return f"{summary}: {self.difference:+.3f} ± {self.standard_error:.3f} nats per run."


class Outliers(NamedTuple):
    """The k runs that a model has left out as outliers.

    Attributes:
        rows: Their positions, counting from 0 over all runs in the order given, ``(k,)``.
        X: Their inputs, ``(k, d)``; a DataFrame for a model of a table.
        Y: Their outputs, ``(k,)``.
        lower: The lower end of the range that a run there is expected in, ``(k,)``.
        upper: The upper end of that range, ``(k,)``.
    """

    rows: Tensor
    X: Any
    Y: Tensor
    lower: Tensor
    upper: Tensor


def _held_out(model: Surrogate, X: ArrayLike, Y: ArrayLike) -> tuple[Tensor, Prediction, Tensor]:
    """Return checked held-out inputs, the model's predictions there, and the checked outputs."""
    schema = model.training_data.schema
    if schema.is_table and (Y is None or isinstance(Y, str)):
        runs = read_runs(X, Y or schema.output, None, schema=schema)
        X, Y = runs.X, runs.Y
    require_aligned(X=X, Y=Y)
    points = model.training_data.as_points(X).detach()
    if len(points) == 0:
        raise ValueError("X is empty. Pass at least one held-out run.")
    outputs = as_outputs(Y, "Y", len(points), points.device).detach()
    return points, model.predict(points), outputs


def evaluate(model: Surrogate, X: ArrayLike, Y: ArrayLike = None, level: float = 0.95) -> Scores:
    """Score any model on held-out runs, ``(m, d)`` and ``(m,)``; ``level`` is for the coverage.

    A model of a table takes another table, with no ``Y``.
    """
    _, prediction, outputs = _held_out(model, X, Y)
    squared_errors = (outputs - prediction.mean).square()
    variance = prediction.total_variance
    lower, upper = prediction.interval(level)
    return Scores(
        rmse=squared_errors.mean().sqrt().item(),
        nlpd=-prediction.log_prob(outputs).mean().item(),
        score=(-squared_errors / variance - variance.log()).mean().item(),
        coverage=((lower <= outputs) & (outputs <= upper)).double().mean().item(),
    )


def leave_one_out(model: Surrogate) -> Prediction:
    """Predict each of ``model.replicates.sites`` from all other sites, in closed form.

    All runs at the site are left out together. The hyperparameters and the noise function are
    not fitted again, so this is a little optimistic; `compare` refits. For a model of a table,
    ``to_frame()`` is indexed by the inputs of the sites.
    """
    gp = frozen_gp_of(model, "leave out a site")
    schema = gp.data.schema
    if not schema.is_table:
        return gp.leave_one_out()
    sites = schema.to_frame(gp.data.given.sites).set_index(schema.names).index
    return with_row_labels(gp.leave_one_out(), sites)


def log_likelihood(model: Surrogate) -> float:
    """Return the exact log density of the runs in use, in Y's units, at the fitted noise function.

    It is at the best estimate of the hyperparameters, and has no penalty for the flexibility of
    that function: to choose a model, use `compare`.
    """
    return frozen_gp_of(model, "give a likelihood").log_likelihood()


def outliers(model: Surrogate, level: float = 0.95) -> Outliers:
    """Return the runs that the model has left out as outliers, and its interval for each."""
    if isinstance(model, SeededGP):
        raise TypeError("SeededGP does not screen its runs. Ask a HetGP of the same runs.")
    data = model.training_data
    runs = model.replicates
    rows = data.screening.outliers.to(runs.counts)
    table_rows = data.in_table(rows)
    X = runs.sites[runs.rows.sites[rows]]
    inputs = data.schema.to_frame(X).set_axis(table_rows.tolist()) if data.schema.is_table else X
    lower, upper = model.predict(X).interval(level)
    return Outliers(table_rows, inputs, runs.rows.means[rows], lower, upper)


def compare(
    first: Surrogate,
    second: Surrogate,
    X: ArrayLike = None,
    Y: ArrayLike = None,
    *,
    folds: int = 10,
    seed: Seed = 0,
) -> Comparison:
    """Compare two models on unseen runs.

    To ask if the noise really varies, compare ``HetGP(X, Y, average=False)`` with `HomGP`. With few
    runs, averaging can make `HetGP` the better one even under constant noise.

    Args:
        first: Any model.
        second: Any other model.
        X: Inputs of held-out runs, ``(m, d)``. Without them, copies of both models, which must
            be exact models of the same data, are cross-validated: refitted without whole sites.
            Sites with a gross outlier are not scored.
        Y: Outputs of those runs, ``(m,)``. Models of a table need none.
        folds: The number of folds of the cross-validation; at most the number of sites is used.
        seed: The seed that assigns the sites to folds.
    """
    if X is None and Y is None:
        gains, counts = _cross_validated_gains(first, second, folds, seed)
    else:
        gains, counts = _held_out_gains(first, second, X, Y)
    difference = gains.sum() / counts.sum()
    error = (gains - counts * difference).std() * math.sqrt(len(counts)) / counts.sum()
    return Comparison(difference.item(), error.item())


def _held_out_gains(
    first: Surrogate, second: Surrogate, X: ArrayLike, Y: ArrayLike
) -> tuple[Tensor, Tensor]:
    """Return the first model's gain in log density at each held-out site, and its run count."""
    points, first_prediction, outputs = _held_out(first, X, Y)
    _, second_prediction, _ = _held_out(second, X, Y)
    _, groups = group_equal_rows(points.cpu().numpy())
    site_of_run = torch.from_numpy(groups)
    run_gains = first_prediction.log_prob(outputs) - second_prediction.log_prob(outputs)
    gains = site_of_run.bincount(weights=run_gains.cpu())
    counts = site_of_run.bincount()
    _require_sites(len(counts))
    return gains, counts


def _cross_validated_gains(
    first: Surrogate, second: Surrogate, folds: int, seed: Seed
) -> tuple[Tensor, Tensor]:
    """Return the first model's gain in log density at each scored site, and its run count."""
    first_names = frozen_gp_of(first, "be cross-validated").data.names
    second_names = frozen_gp_of(second, "be cross-validated").data.names
    agreed_names(second_names, first_names, "second")
    # The models may hold the same sites in different orders, so both are put in sorted order.
    first_order = _sorted_order(first.replicates.sites)
    second_order = _sorted_order(second.replicates.sites)
    runs = first.replicates.select(first_order)
    _require_same_runs(runs, second.replicates.select(second_order))
    _require_sites(runs.num_sites)

    shuffled = np.random.default_rng(as_seed(seed)).permutation(runs.num_sites)
    fold_of_site = torch.from_numpy(shuffled % as_count(folds, "folds", 2)).to(runs.sites.device)
    first_densities = _cross_validate(first, fold_of_site[first_order.argsort()])
    second_densities = _cross_validate(second, fold_of_site[second_order.argsort()])
    gains = first_densities[first_order] - second_densities[second_order]
    is_scored = ~gains.isnan()
    return gains[is_scored], runs.counts[is_scored]


def _cross_validate(model: Any, fold_of_site: Tensor) -> Tensor:
    """Return the log density of each site's runs under a model refitted without its fold.

    The result is ``(n,)``, in Y's units, and NaN at a site with a gross outlier.
    """
    data = model.training_data
    densities = torch.empty_like(model.replicates.means)
    for fold in fold_of_site.unique():
        held_out = fold_of_site == fold
        gp = model.refitted(~held_out).snapshot
        log_jacobians = gp.data.log_jacobians(data.transformed)
        in_model_units = gp.sites_log_prob(data.transformed.select(held_out))
        densities[held_out] = in_model_units + log_jacobians[held_out]
        # The learned shape is that of one run. Replicates are scored jointly, as normal.
        single = held_out & (data.given.counts == 1)
        if single.any():
            prediction = gp.predict(data.given.sites[single])
            densities[single] = prediction.log_prob(data.given.means[single])
    densities[data.given.rows.sites[data.screening.gross_outliers]] = torch.nan
    return densities


def _sorted_order(sites: Tensor) -> Tensor:
    """Return the indices that sort the rows of ``sites`` lexicographically."""
    return torch.from_numpy(np.lexsort(sites.cpu().numpy().T))


def _require_same_runs(first: Replicates, second: Replicates) -> None:
    """Raise unless the sites and counts are equal, and the means equal up to rounding."""
    _, variance = first.moments
    if not (
        torch.equal(first.sites, second.sites)
        and torch.equal(first.counts, second.counts)
        and (first.means - second.means).abs().max() <= 1e-6 * variance**0.5
    ):
        raise ValueError("The models have different data. Pass held-out X and Y.")


def _require_sites(count: int) -> None:
    """Raise if ``count`` sites are too few for a comparison."""
    if count < 3:
        raise ValueError(f"A comparison needs runs at three sites or more; there are {count}.")
