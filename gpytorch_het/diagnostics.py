"""Checking a fit, and choosing between two."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.data.grouping import group_equal_rows
from gpytorch_het.frozen_gp import frozen_gp_of
from gpytorch_het.models.seeded import SeededGP
from gpytorch_het.models.surrogate import Surrogate
from gpytorch_het.prediction import Prediction, labelled
from gpytorch_het.tables.runs import read_runs
from gpytorch_het.validation.alignment import agreed_names, require_aligned
from gpytorch_het.validation.arguments import ArrayLike, Seed, as_count, as_outputs, as_seed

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
        difference: In log density per run; positive favours the first.
        standard_error: Of that difference, with the runs at a site as one unit.
    """

    difference: float
    standard_error: float

    @property
    def winner(self) -> str | None:
        """``"first"`` or ``"second"``; None if within two standard errors and one nat."""
        # A few huge losses inflate the standard error as much as the difference.
        if abs(self.difference) <= min(2 * self.standard_error, 1.0):
            return None
        return "first" if self.difference > 0 else "second"

    def __str__(self) -> str:
        screening = f"The {self.winner} model is better" if self.winner else "No clear difference"
        return f"{screening}: {self.difference:+.3f} ± {self.standard_error:.3f} nats per run."


class Outliers(NamedTuple):
    """The k runs that a model distrusts.

    Attributes:
        rows: Counting from 0 over all runs in the order given, ``(k,)``.
        X: Their inputs, ``(k, d)``; a DataFrame for a model of a table.
        Y: Their outputs, ``(k,)``.
        lower: The lower end of the range that a run there is expected in, ``(k,)``.
        upper: Its upper end.
    """

    rows: Tensor
    X: Any
    Y: Tensor
    lower: Tensor
    upper: Tensor


def _held_out(model: Surrogate, X: ArrayLike, Y: ArrayLike) -> tuple[Tensor, Prediction, Tensor]:
    schema = model.training_data.schema
    if schema.is_table and (Y is None or isinstance(Y, str)):
        X, Y = read_runs(X, Y or schema.output, None, schema=schema)[1:3]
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
    _, found, outputs = _held_out(model, X, Y)
    squares, variance = (outputs - found.mean).square(), found.total_variance
    lower, upper = found.interval(level)
    return Scores(
        squares.mean().sqrt().item(),
        -found.log_prob(outputs).mean().item(),
        (-squares / variance - variance.log()).mean().item(),
        ((lower <= outputs) & (outputs <= upper)).double().mean().item(),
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
    return labelled(gp.leave_one_out(), sites)


def log_likelihood(model: Surrogate) -> float:
    """The exact log density of the runs in use, in Y's units, at the fitted noise function.

    It has no penalty for the flexibility of that function: to choose a model, use `compare`.
    """
    return frozen_gp_of(model, "give a likelihood").log_likelihood()


def _cross_validated(model: Any, fold_of_site: Tensor) -> Tensor:
    data, densities = model.training_data, torch.empty_like(model.replicates.means)
    for fold in fold_of_site.unique():
        held = fold_of_site == fold
        gp = model.refitted(~held).snapshot
        jacobians = gp.data.log_jacobians(data.transformed)
        densities[held] = gp.sites_log_prob(data.transformed.select(held)) + jacobians[held]
        # The learned shape is that of one run. Replicates are scored jointly, as normal.
        if (single := held & (data.given.counts == 1)).any():
            found = gp.predict(data.given.sites[single])
            densities[single] = found.log_prob(data.given.means[single])
    densities[data.given.rows.sites[data.screening.gross_outliers]] = torch.nan
    return densities


def outliers(model: Surrogate, level: float = 0.95) -> Outliers:
    """The runs that the model has left out as wild, and the interval that it expects there."""
    if isinstance(model, SeededGP):
        raise TypeError("SeededGP does not screen its runs. Ask a HetGP of the same runs.")
    data, rows = (
        model.replicates,
        model.training_data.screening.outliers.to(model.replicates.counts),
    )
    X = data.sites[data.rows.sites[rows]]
    schema, in_table = model.training_data.schema, model.training_data.in_table(rows)
    shown = schema.to_frame(X).set_axis(in_table.tolist()) if schema.is_table else X
    return Outliers(in_table, shown, data.rows.means[rows], *model.predict(X).interval(level))


def compare(
    first: Surrogate,
    second: Surrogate,
    X: ArrayLike = None,
    Y: ArrayLike = None,
    *,
    folds: int = 10,
    seed: Seed = 0,
) -> Comparison:
    """Compare two models on unseen runs. ``compare(het, hom)`` asks if the noise really varies.

    Args:
        first: Any model.
        second: Another.
        X: Inputs of held-out runs, ``(m, d)``. Without them, copies of both models, which must
            be exact models of the same data, are cross-validated: refitted without whole sites.
            Sites with a wild value are not scored.
        Y: Outputs of those runs, ``(m,)``. Models of a table need none.
        folds: For cross-validation; at most the number of sites is used.
        seed: Assigns the sites to folds.
    """
    if X is None and Y is None:
        models = first, second
        own, rivals = (frozen_gp_of(model, "be cross-validated").data.names for model in models)
        agreed_names(rivals, own, "second")
        orders = [torch.from_numpy(np.lexsort(m.replicates.sites.cpu().numpy().T)) for m in models]
        data, other = (m.replicates.select(order) for m, order in zip(models, orders, strict=True))
        same = torch.equal(data.sites, other.sites) and torch.equal(data.counts, other.counts)
        if not (same and (data.means - other.means).abs().max() <= 1e-6 * data.moments[1] ** 0.5):
            raise ValueError("The models have different data. Pass held-out X and Y.")
        _require_sites(data.num_sites)
        shuffled = np.random.default_rng(as_seed(seed)).permutation(data.num_sites)
        fold_of_site = torch.from_numpy(shuffled % as_count(folds, "folds", 2)).to(
            data.sites.device
        )
        densities = [
            _cross_validated(model, fold_of_site[order.argsort()])[order]
            for model, order in zip(models, orders, strict=True)
        ]
        gains = densities[0] - densities[1]
        gains, counts = gains[~gains.isnan()], data.counts[~gains.isnan()]
    else:
        (points, found, outputs), (_, rival, _) = _held_out(first, X, Y), _held_out(second, X, Y)
        sites = torch.from_numpy(group_equal_rows(points.cpu().numpy())[1])
        gains = sites.bincount((found.log_prob(outputs) - rival.log_prob(outputs)).cpu())
        counts = sites.bincount()
        _require_sites(len(counts))
    difference = gains.sum() / counts.sum()
    error = (gains - counts * difference).std() * math.sqrt(len(counts)) / counts.sum()
    return Comparison(difference.item(), error.item())


def _require_sites(count: int) -> None:
    if count < 3:
        raise ValueError(f"A comparison needs runs at three sites or more; there are {count}.")
