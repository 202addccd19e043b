"""The clustered GP of Sung, Haaland, Hwang and Lu (2023), on sites and with noise by cluster."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gpytorch_het.clustered import em
from gpytorch_het.clustered.gates import GATES, Gate
from gpytorch_het.data.replicates import Replicates
from gpytorch_het.data.site_statistics import MEAN_NOISE_FLOOR
from gpytorch_het.fitting.problem import CONSTANT_NAMES, Problem
from gpytorch_het.fitting.state import RESTART_GROWTH
from gpytorch_het.kernels.frozen import ProductForm
from gpytorch_het.kernels.product import family_named
from gpytorch_het.linalg.kriging import Kriging, in_chunks
from gpytorch_het.linalg.types import Index
from gpytorch_het.linalg.woodbury import mean_noise
from gpytorch_het.models.surrogate import LargeSurrogate
from gpytorch_het.prediction import MixturePrediction, Prediction, with_row_labels
from gpytorch_het.reporting.summary import format_numbers
from gpytorch_het.runtime.memory import require_memory
from gpytorch_het.runtime.parallel import workers
from gpytorch_het.runtime.progress import progress_bar
from gpytorch_het.runtime.threads import limit_blas_threads
from gpytorch_het.saving.model_parts import ClusteredFit
from gpytorch_het.validation.arguments import ArrayLike, Seed, as_count, as_seed, require_choice

__all__ = ["ClusteredGP"]

# The default limit on a cluster's sites when the number of clusters is "auto".
_AUTO_MAX_CLUSTER_SIZE = 500
# Clusters that start full could not exchange sites, so they get room for this multiple of them.
_CAPACITY_MARGIN = 1.25
_CROSS_VALIDATION_FOLDS = 5
_UPDATE_ITERATIONS = 100
# The default patience is this number over the number of sites, kept within the range.
_PATIENCE_TIMES_SITES = 6000
_PATIENCE_RANGE = (2, 100)
# The gate sees coordinates of the unit cube clipped at plus or minus this, so logits stay finite.
_MAX_GATE_COORDINATE = 1e6


class ClusteredGP(LargeSurrogate[ClusteredFit]):
    """A mixture of GPs, each with its own sites, hyperparameters and constant noise.

    Stochastic EM moves whole sites between clusters, and the iteration with the least
    leave-one-out error is kept. Predictions are marginal, with no gradient in X, and the work is
    done on the CPU. With one cluster it is `HomGP`.

    Args:
        train_X: Inputs of the raw runs, ``(N, d)``; a table; or a `Replicates` with no ``train_Y``.
        train_Y: Outputs, ``(N,)`` or ``(N, 1)``, or the name of their column.
        clusters: How many to start with; one that empties is dropped. ``"auto"`` tries the
            fewest that the cap allows and a few more, and goes by leave-one-out error. That error
            is optimistic for clusters, whose labels have seen the outputs, so a win over one GP
            must also hold up in cross-validation.
        seed: For k-means and the Gibbs steps.
        max_cluster_size: The cap on a cluster's sites. By default 500 for ``"auto"``, else none.
        gate: ``"logistic"``, ``"lda"`` or ``"qda"``. At each input it weighs the eight clusters
            with the nearest centres.
        kernel: ``"matern52"``, ``"matern32"`` or ``"gaussian"``.
        isotropic: One lengthscale for all inputs, which must then share their units.
        patience: Stop after this many iterations without progress. By default from 100 on small
            data down to 2 on large.
        robust: Leave out outliers and count duplicate rows once, as `HetGP` does.
        inputs: The columns of a table that are inputs. By default all but the output.
    """

    def __init__(
        self,
        train_X: ArrayLike | Replicates,
        train_Y: ArrayLike = None,
        *,
        clusters: int | str = "auto",
        seed: Seed = 0,
        max_cluster_size: int | None = None,
        gate: str = "logistic",
        kernel: str = "matern52",
        isotropic: bool = False,
        patience: int | None = None,
        robust: bool = True,
        inputs: Sequence[str] | None = None,
    ) -> None:
        require_choice(gate, "gate", GATES)
        if clusters != "auto":
            clusters = as_count(clusters, 'clusters, if not "auto",')
        self._options = {
            "clusters": clusters,
            "seed": as_seed(seed),
            "robust": bool(robust),
            "gate": gate,
            "kernel": family_named(kernel).name,
            "isotropic": bool(isotropic),
            "max_cluster_size": _optional_count(max_cluster_size, "max_cluster_size"),
            "patience": _optional_count(patience, "patience"),
        }
        super().__init__(train_X, train_Y, inputs)
        self._experts: dict[int, Kriging] = {}  # by cluster, built when a prediction needs them
        self._cluster_counts_and_max_size()  # raises if the options do not suit the data

    def _cluster_counts_and_max_size(self) -> tuple[list[int], int]:
        """Return the numbers of clusters to try, fewest first, and the limit on a cluster's sites.

        It raises if the sites cannot fill such clusters, or if a cluster would not fit in memory.
        """
        num_sites, num_inputs = self.training_data.used.sites.shape
        clusters = self._options["clusters"]
        if clusters == "auto":
            max_size = self._options["max_cluster_size"] or _AUTO_MAX_CLUSTER_SIZE
            counts = _automatic_cluster_counts(num_sites, num_inputs, max_size)
        else:
            max_size = self._options["max_cluster_size"] or num_sites
            counts = [clusters]
            if not clusters <= num_sites <= clusters * max_size:
                raise ValueError(
                    f"{num_sites:,} sites cannot fill {clusters} clusters of 1 to {max_size:,} "
                    'sites. Change clusters or max_cluster_size, or use clusters="auto".'
                )
        require_memory(num_sites // counts[0], torch.device("cpu"))
        return counts, max_size

    def _scaled_data(self, box: tuple[Tensor, Tensor], offset: float, scale: float) -> Replicates:
        """Return the used data on the CPU, with ``box`` as the unit cube and Y standardised."""
        data = self.training_data.used.to(torch.device("cpu"))
        lower, width = box
        return data.rescaled((data.sites - lower.cpu()) / width.cpu(), offset, scale)

    def fit(
        self, *, max_iterations: int = 100, executor: Any = None, progress: bool | None = None
    ) -> Self:
        """Run stochastic EM from k-means. The same seed gives the same fit.

        Args:
            max_iterations: For each number of clusters; 0 keeps the k-means clusters.
            executor: A ``concurrent.futures`` executor or a Dask ``Client`` for the M-steps.
            progress: Whether to show a bar. By default only in a terminal or notebook.
        """
        max_iterations = as_count(max_iterations, "max_iterations", 0)
        counts, _ = self._cluster_counts_and_max_size()
        fitted = self._run_em(counts, max_iterations, executor, progress)
        num_clusters = len(fitted.values["mean"])
        won_over_one_gp = counts[0] == 1 and num_clusters > 1
        if won_over_one_gp and not self._beats_one_gp(num_clusters, max_iterations, executor):
            fitted = self._run_em([1], max_iterations, executor, progress)
        self._store_fit(fitted)
        return self

    def _store_fit(self, fitted: ClusteredFit) -> None:
        """Make ``fitted``, whose labels are those of the used sites, the fit of the model.

        A site that was left out as an outlier gets its label from the gate.
        """
        self._fitted = fitted
        self._experts = {}
        if len(self.training_data.kept) < self.replicates.num_sites:
            labels = self._most_likely_clusters(self.replicates.sites)
            labels.index_copy_(0, self.training_data.kept.cpu(), fitted.labels)
            self._fitted = replace(fitted, labels=labels)

    def _most_likely_clusters(self, X: Tensor) -> Tensor:
        """Return the cluster with the highest gate probability at each row of X, on the CPU."""
        candidates, log_gate = self._gate(self._in_unit_cube(X))
        return candidates.gather(1, log_gate.argmax(dim=1, keepdim=True))[:, 0]

    def _beats_one_gp(self, num_clusters: int, max_iterations: int, executor: Any) -> bool:
        """Return whether clusters give a higher density than one GP in cross-validation."""
        data = self.training_data.used

        def held_out_log_density(clusters: int, train: Replicates, test: Replicates) -> float:
            options: dict[str, Any] = self._options | {"clusters": clusters}
            model = ClusteredGP(train, **options)
            model.fit(max_iterations=max_iterations, executor=executor, progress=False)
            return model.predict(test.sites).runs_log_prob(test).sum().item()

        order = np.random.default_rng(self._options["seed"]).permutation(data.num_sites)
        gain = 0.0
        for fold in range(_CROSS_VALIDATION_FOLDS):
            held_out = torch.from_numpy(order % _CROSS_VALIDATION_FOLDS == fold)
            train, test = data.select(~held_out), data.select(held_out)
            gain += held_out_log_density(num_clusters, train, test)
            gain -= held_out_log_density(1, train, test)
        return gain > 0

    def _after_update(self, num_old_sites: int, refit: bool) -> None:
        """Give each new site its most likely cluster, and maybe refit.

        A new site joins its cluster even beyond the limit on the size. A refit goes on from those
        clusters, unless one is too large or the sites have grown by a quarter since the last fit
        from scratch.
        """
        self._experts = {}
        if self._fitted is not None:
            new_labels = self._most_likely_clusters(self.replicates.sites[num_old_sites:])
            labels = torch.cat([self._fitted.labels.cpu(), new_labels])
            self._fitted = replace(self._fitted, labels=labels)
        if not refit:
            return
        if self._fitted is not None and self._can_warm_start():
            initial_labels = self._used_labels().numpy()
            fitted = self._run_em(
                [self.num_clusters], _UPDATE_ITERATIONS, initial_labels=initial_labels
            )
            self._store_fit(replace(fitted, sites_at_restart=self._fitted.sites_at_restart))
        else:
            self.fit()

    def _can_warm_start(self) -> bool:
        """Return whether a refit may start from the present clusters, in place of k-means."""
        labels = self._used_labels()
        if len(labels) >= RESTART_GROWTH * self._ensure_fitted().sites_at_restart:
            return False
        _, max_size = self._cluster_counts_and_max_size()
        return bool(labels.bincount().max() <= max_size)

    def _used_labels(self) -> Tensor:
        """Return the clusters of the sites that screening has kept, on the CPU."""
        return self._ensure_fitted().labels.cpu()[self.training_data.kept.cpu()]

    def _run_em(
        self,
        cluster_counts: list[int],
        max_iterations: int,
        executor: Any = None,
        progress: bool | None = None,
        initial_labels: Index | None = None,
    ) -> ClusteredFit:
        """Return the best fit that stochastic EM finds with any of these numbers of clusters.

        Each run starts from ``initial_labels`` or, by default, from k-means. A later number must
        clearly improve the leave-one-out error to be preferred.
        """
        _, max_size = self._cluster_counts_and_max_size()
        data, options = self.training_data.used, self._options
        offset, variance = data.moments
        scale = math.sqrt(variance)
        box = data.box(options["isotropic"])
        scaled = self._scaled_data(box, offset, scale)
        problem = Problem.of(scaled, "constant", options["kernel"], options["isotropic"])
        default_patience = int(np.clip(_PATIENCE_TIMES_SITES // data.num_sites, *_PATIENCE_RANGE))
        patience = options["patience"] or default_patience

        best: em.Clustering | None = None
        with (
            limit_blas_threads(),
            workers(executor, problem) as pool,
            progress_bar(None, "iterations", progress) as bar,
        ):
            for count in cluster_counts:
                iterations = em.iterate(
                    problem, count, max_size, options["gate"], options["seed"], pool, initial_labels
                )
                # The first item is the fit to the initial clusters.
                iterations = itertools.islice(iterations, max_iterations + 1)
                clustering, errors = em.best_iteration(iterations, patience, bar.update)
                if best is None or em.is_clear_improvement(clustering.loo_error, best.loo_error):
                    best, best_errors = clustering, errors
        assert best is not None
        return ClusteredFit(
            box=box,
            offset=offset,
            scale=scale,
            labels=torch.from_numpy(best.labels),
            gate=[torch.from_numpy(np.ascontiguousarray(field)) for field in best.gate],
            values={
                name: torch.from_numpy(np.stack([values[name] for values in best.values]))
                for name in CONSTANT_NAMES
            },
            loo_errors=torch.tensor(best_errors, dtype=torch.float64),
            sites_at_restart=len(best.labels),
        )

    @property
    def labels(self) -> Tensor:
        """The cluster of each of ``replicates.sites``, ``(n,)``."""
        return self._ensure_fitted().labels.to(self.replicates.sites.device, copy=True)

    @property
    def num_clusters(self) -> int:
        """The number of clusters, K."""
        return len(self._ensure_fitted().values["mean"])

    @property
    def loo_errors(self) -> Tensor:
        """The leave-one-site-out RMSE at each iteration, in Y's units. The least one is kept."""
        return self._ensure_fitted().loo_errors * self._ensure_fitted().scale

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """The hyperparameters of `HomGP` in the user's units, with clusters in dimension 0."""
        fitted, sites = self._ensure_fitted(), self.replicates.sites
        raw = {name: fitted.values[name].to(sites) for name in CONSTANT_NAMES}
        _, width = fitted.box
        lengthscale = raw["lengthscale"].exp() * width.to(sites)
        return {
            "lengthscale": self.training_data.schema.by_name(lengthscale),
            "mean": fitted.offset + fitted.scale * raw["mean"][:, 0],
            "outputscale": fitted.scale**2 * raw["outputscale"][:, 0].exp(),
            "noise": fitted.scale**2 * raw["noise"][:, 0].exp(),
        }

    def _in_unit_cube(self, X: Tensor) -> Tensor:
        """Return ``X``, ``(m, d)``, on the CPU and scaled as the fit scaled the sites."""
        lower, width = self._ensure_fitted().box
        return ((X.detach() - lower.to(X)) / width.to(X)).cpu()

    def _gate(self, scaled_X: Tensor) -> tuple[Tensor, Tensor]:
        """Return each point's candidate clusters and their log probabilities, both ``(m, c)``."""
        gate = Gate(*(field.cpu().numpy() for field in self._ensure_fitted().gate))

        def evaluate(chunk: Tensor) -> list[Tensor]:
            clipped = chunk.numpy().clip(-_MAX_GATE_COORDINATE, _MAX_GATE_COORDINATE)
            return [torch.from_numpy(result.copy()) for result in gate(clipped)]

        candidates, log_gate = in_chunks(evaluate, scaled_X, scaled_X.shape[1] ** 2)
        return candidates, log_gate

    def gate_probabilities(self, X: ArrayLike) -> Tensor:
        """Return the weight of each cluster at ``X``: ``(m, d)`` to ``(m, K)``."""
        points = self.training_data.as_points(X)
        candidates, log_gate = self._gate(self._in_unit_cube(points))
        weights = log_gate.new_zeros(len(points), self.num_clusters)
        return weights.scatter_(1, candidates, log_gate.exp()).to(points.device)

    def _expert(self, cluster: int, scaled_data: Replicates) -> Kriging:
        """Return one cluster's GP, conditioned on its sites in ``scaled_data``. It is cached."""
        if cluster not in self._experts:
            values = self._ensure_fitted().values
            raw = {name: values[name][cluster].cpu() for name in CONSTANT_NAMES}
            members = scaled_data.select(self._used_labels() == cluster)
            family = family_named(self._options["kernel"])
            kernel = ProductForm(family, raw["lengthscale"].exp(), raw["outputscale"].exp().item())
            noise = mean_noise(raw["noise"].exp(), members.counts, MEAN_NOISE_FLOOR)
            self._experts[cluster] = Kriging.build(
                kernel, raw["mean"].item(), members.sites, members.means, noise
            )
        return self._experts[cluster]

    def _expert_moments(self, scaled_X: Tensor, candidates: Tensor) -> tuple[Tensor, Tensor]:
        """Return each candidate cluster's standardised mean and latent variance, ``(m, c)``."""
        fitted = self._ensure_fitted()
        data = self._scaled_data(fitted.box, fitted.offset, fitted.scale)
        # A pair of a point and a cluster is a position in the flattened candidates.
        pairs_by_cluster = em.group_by_label(candidates.reshape(-1).numpy(), self.num_clusters)
        moments = scaled_X.new_empty(candidates.numel(), 2)
        for cluster, pairs in enumerate(pairs_by_cluster):
            if len(pairs):
                rows = pairs // candidates.shape[1]
                marginals = self._expert(cluster, data).marginals(scaled_X[rows])
                moments[pairs] = torch.stack(marginals, dim=-1)
        mean, variance = moments.reshape(*candidates.shape, 2).unbind(dim=-1)
        return mean, variance

    def predict(self, X: ArrayLike) -> MixturePrediction:
        """Return the mixture at ``X``, ``(m, d)``, in the outputs' units, with exact quantiles."""
        points = self.training_data.as_points(X)
        fitted = self._ensure_fitted()
        scaled_X = self._in_unit_cube(points)
        candidates, log_gate = self._gate(scaled_X)
        mean, variance = self._expert_moments(scaled_X, candidates)
        # A mixture has its components first, ``(c, m)``.
        noise = fitted.values["noise"].cpu()[candidates.T, 0].exp()
        components = Prediction(
            fitted.offset + fitted.scale * mean.T.to(points),
            fitted.scale**2 * variance.T.to(points),
            fitted.scale**2 * noise.to(points),
        )
        mixture = MixturePrediction.from_components(log_gate.T.exp().to(points), components)
        return with_row_labels(mixture, self.training_data.schema.row_labels(X))

    def __repr__(self) -> str:
        rows = {"kernel": self._options["kernel"], "gate": self._options["gate"]}
        if self._fitted is None:
            return self._format_summary(rows | {"fit": "not fitted"})
        sizes = self.labels.bincount()
        noise_sd = self.hyperparameters["noise"].sqrt()
        errors = self.loo_errors
        rows["clusters"] = f"{len(sizes)}, of {sizes.min()} to {sizes.max()} sites"
        rows["noise sd"] = f"{format_numbers(noise_sd.min())} to {format_numbers(noise_sd.max())}"
        rows["leave-one-out RMSE"] = (
            f"{errors.min():.4g}, at iteration {errors.argmin()} of {len(errors) - 1}"
        )
        return self._format_summary(rows, self.predict)


def _optional_count(value: int | None, name: str) -> int | None:
    """Return the argument ``name`` as a checked positive whole number, or None if it is None."""
    return None if value is None else as_count(value, name)


def _automatic_cluster_counts(num_sites: int, num_inputs: int, max_size: int) -> list[int]:
    """Return the numbers of clusters that ``"auto"`` tries: the fewest allowed, and a few more."""
    if num_sites <= max_size:
        fewest = 1
    else:
        fewest = min(num_sites, math.ceil(_CAPACITY_MARGIN * num_sites / max_size))
    larger = range(fewest + 1, fewest + 5) if fewest <= 2 else [math.ceil(1.5 * fewest)]
    # A larger number is tried only if the clusters can have a site for each hyperparameter.
    num_hyperparameters = num_inputs + 3
    return [fewest, *(count for count in larger if count * num_hyperparameters <= num_sites)]
