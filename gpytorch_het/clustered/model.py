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
from gpytorch_het.linalg.woodbury import mean_noise
from gpytorch_het.models.surrogate import LargeSurrogate, format_numbers
from gpytorch_het.prediction import MixturePrediction, Prediction, labelled
from gpytorch_het.runtime.parallel import workers
from gpytorch_het.runtime.resources import one_blas_pool, progress_bar, require_memory
from gpytorch_het.saving.model_parts import ClusteredFit
from gpytorch_het.validation.arguments import ArrayLike, Seed, as_count, as_seed, require_choice

__all__ = ["ClusteredGP"]

_AUTO_CAPACITY = 500
_FOLDS = 5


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
            flatters clusters, whose labels have seen the outputs, so a win over one GP must also
            hold up in cross-validation.
        seed: For k-means and the Gibbs steps.
        max_cluster_size: The cap on a cluster's sites. By default 500 for ``"auto"``, else none.
        gate: ``"logistic"``, ``"lda"`` or ``"qda"``. At each input it weighs the eight clusters
            with the nearest centres.
        kernel: ``"matern52"``, ``"matern32"`` or ``"gaussian"``.
        isotropic: One lengthscale for all inputs, which must then share their units.
        patience: Stop after this many iterations without progress. By default from 100 on small
            data down to 2 on large.
        robust: Leave out wild runs and count pasted rows once, as `HetGP` does.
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
        counts = {"max_cluster_size": max_cluster_size, "patience": patience}
        self._options = {
            "clusters": clusters
            if clusters == "auto"
            else as_count(clusters, 'clusters, if not "auto",'),
            "seed": as_seed(seed),
            "robust": bool(robust),
            "gate": gate,
            "kernel": family_named(kernel).name,
            "isotropic": bool(isotropic),
            **{
                name: None if value is None else as_count(value, name)
                for name, value in counts.items()
            },
        }
        super().__init__(train_X, train_Y, inputs)
        self._experts: dict[int, Kriging] = {}
        self._plan()

    def _plan(self) -> tuple[list[int], int]:
        """The numbers of clusters to try, and the cap on their size."""
        sites, columns = self.training_data.used.sites.shape
        clusters, capacity = self._options["clusters"], self._options["max_cluster_size"]
        if clusters == "auto":
            capacity = capacity or _AUTO_CAPACITY
            # Clusters that start full could not exchange sites.
            fewest = 1 if sites <= capacity else min(sites, math.ceil(1.25 * sites / capacity))
            more = range(fewest + 1, fewest + 5) if fewest <= 2 else [math.ceil(1.5 * fewest)]
            counts = [fewest, *(count for count in more if count * (columns + 3) <= sites)]
        else:
            counts, capacity = [clusters], capacity or sites
            if not clusters <= sites <= clusters * capacity:
                raise ValueError(
                    f"{sites:,} sites cannot fill {clusters} clusters of 1 to {capacity:,} sites. "
                    'Change clusters or max_cluster_size, or use clusters="auto".'
                )
        require_memory(sites // counts[0], torch.device("cpu"))
        return counts, capacity

    def _in_own_units(self, box: tuple[Tensor, Tensor], offset: float, scale: float) -> Replicates:
        data = self.training_data.used.to(torch.device("cpu"))
        lower, width = (part.cpu() for part in box)
        return data.rescaled((data.sites - lower) / width, offset, scale)

    def fit(
        self, *, max_iterations: int = 100, executor: Any = None, progress: bool | None = None
    ) -> Self:
        """Run stochastic EM from k-means. The same seed gives the same fit.

        Args:
            max_iterations: For each number of clusters; 0 keeps the k-means clusters.
            executor: A ``concurrent.futures`` executor or a Dask ``Client`` for the M-steps.
            progress: Whether to show a bar. By default only in a terminal or notebook.
        """
        limit, (counts, _) = as_count(max_iterations, "max_iterations", 0), self._plan()
        fitted = self._best_of(counts, limit, executor, progress)
        chosen = len(fitted.values["mean"])
        if counts[0] == 1 and chosen > 1 and not self._beats_one_gp(chosen, limit, executor):
            fitted = self._best_of([1], limit, executor, progress)
        self._keep(fitted)
        return self

    def _keep(self, fitted: ClusteredFit) -> None:
        """A site that was left out as wild gets its label from the gate."""
        self._fitted, self._experts = fitted, {}
        if len(self.training_data.kept) < self.replicates.num_sites:
            labels = self._likeliest(self.replicates.sites)
            labels.index_copy_(0, self.training_data.kept.cpu(), fitted.labels)
            self._fitted = replace(fitted, labels=labels)

    def _likeliest(self, X: Tensor) -> Tensor:
        _, options, log_gate = self._gate(X)
        return options.gather(1, log_gate.argmax(dim=1, keepdim=True))[:, 0]

    def _beats_one_gp(self, clusters: int, limit: int, executor: Any) -> bool:
        """Whether runs at sites that the EM has not seen have a higher density with clusters."""
        data, gain = self.training_data.used, 0.0
        order = np.random.default_rng(self._options["seed"]).permutation(data.num_sites)
        for fold in range(_FOLDS):
            held = torch.from_numpy(order % _FOLDS == fold)
            test, train = data.select(held), data.select(~held)
            for sign, count in ((1, clusters), (-1, 1)):
                options: dict[str, Any] = self._options | {"clusters": count}
                model = ClusteredGP(train, **options)
                found = model.fit(max_iterations=limit, executor=executor, progress=False).predict(
                    test.sites
                )
                gain += sign * found.runs_log_prob(test).sum().item()
        return gain > 0

    def _follow(self, previous: int, refit: bool) -> None:
        """A new site joins the cluster that the gate finds most likely, even beyond the cap.

        A refit goes on from those clusters, until the sites have grown by a quarter.
        """
        self._experts = {}
        if self._fitted is not None:
            joined = self._likeliest(self.replicates.sites[previous:])
            self._fitted = replace(
                self._fitted, labels=torch.cat([self._fitted.labels.cpu(), joined])
            )
            labels, restart = self._used_labels(), self._fitted.sites_at_restart
            if (
                refit
                and len(labels) < RESTART_GROWTH * restart
                and labels.bincount().max() <= self._plan()[1]
            ):
                fitted = self._best_of([self.num_clusters], 100, None, None, labels.numpy())
                return self._keep(replace(fitted, sites_at_restart=restart))
        if refit:
            self.fit()

    def _used_labels(self) -> Tensor:
        return self._fit_once().labels.cpu()[self.training_data.kept.cpu()]

    def _best_of(
        self, counts: list[int], limit: int, executor: Any, progress: bool | None, start: Any = None
    ) -> ClusteredFit:
        """Run the EM for each number of clusters, from k-means or from the labels ``start``."""
        capacity = self._plan()[1]
        data, options = self.training_data.used, self._options
        mean, variance = data.moments
        box, scale = data.box(options["isotropic"]), math.sqrt(variance)
        whole = Problem.of(
            self._in_own_units(box, mean, scale),
            "constant",
            options["kernel"],
            options["isotropic"],
        )
        patience = options["patience"] or int(np.clip(6000 // data.num_sites, 2, 100))
        best: em.Clustering | None = None
        with (
            one_blas_pool(),
            workers(executor, whole) as pool,
            progress_bar(None, "iterations", progress) as bar,
        ):
            for count in counts:
                steps = em.iterate(
                    whole, count, capacity, options["gate"], options["seed"], pool, start
                )
                found, errors = em.best_iteration(
                    itertools.islice(steps, limit + 1), patience, bar.update
                )
                if best is None or found.error < (1 - em.PROGRESS) * best.error:
                    best, loo_errors = found, torch.tensor(errors, dtype=torch.float64)
        assert best is not None
        return ClusteredFit(
            box=box,
            offset=mean,
            scale=scale,
            labels=torch.from_numpy(best.labels),
            gate=[torch.from_numpy(np.ascontiguousarray(part)) for part in best.gate],
            values={
                name: torch.from_numpy(np.stack([values[name] for values in best.values]))
                for name in CONSTANT_NAMES
            },
            loo_errors=loo_errors,
            sites_at_restart=len(best.labels),
        )

    @property
    def labels(self) -> Tensor:
        """The cluster of each of ``replicates.sites``, ``(n,)``."""
        return self._fit_once().labels.to(self.replicates.sites.device, copy=True)

    @property
    def num_clusters(self) -> int:
        """How many clusters there are, K."""
        return len(self._fit_once().values["mean"])

    @property
    def loo_errors(self) -> Tensor:
        """The leave-one-site-out RMSE at each iteration, in Y's units. The least one is kept."""
        return self._fit_once().loo_errors * self._fit_once().scale

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """Those of `HomGP` in the user's units, with a first dimension for the clusters."""
        fitted, like = self._fit_once(), self.replicates.sites
        raw, (offset, scale) = (
            {name: fitted.values[name].to(like) for name in CONSTANT_NAMES},
            (fitted.offset, fitted.scale),
        )
        variances = {name: scale**2 * raw[name][:, 0].exp() for name in ("outputscale", "noise")}
        lengthscale = self.training_data.schema.by_name(
            raw["lengthscale"].exp() * fitted.box[1].to(like)
        )
        return {"lengthscale": lengthscale, "mean": offset + scale * raw["mean"][:, 0], **variances}

    def _gate(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Inputs in the unit cube, the clusters that each may belong to, and the log gate."""
        fitted = self._fit_once()
        x = ((X.detach() - fitted.box[0].to(X)) / fitted.box[1].to(X)).cpu()
        gate = Gate(*(part.cpu().numpy() for part in fitted.gate))

        def evaluate(part: Tensor) -> list[Tensor]:
            return [
                torch.from_numpy(result.copy()) for result in gate(part.numpy().clip(-1e6, 1e6))
            ]

        options, log_gate = in_chunks(evaluate, x, x.shape[1] ** 2)
        return x, options, log_gate

    def gate_probabilities(self, X: ArrayLike) -> Tensor:
        """The weight of each cluster at ``X``: ``(m, d)`` to ``(m, K)``."""
        points = self.training_data.as_points(X)
        _, options, log_gate = self._gate(points)
        weights = log_gate.new_zeros(len(points), self.num_clusters)
        return weights.scatter_(1, options, log_gate.exp()).to(points.device)

    def _expert(self, cluster: int, data: Replicates) -> Kriging:
        if cluster not in self._experts:
            fitted = self._fit_once()
            lengthscale, outputscale, mean, noise = (
                fitted.values[name][cluster].cpu() for name in CONSTANT_NAMES
            )
            family, own = (
                family_named(self._options["kernel"]),
                data.select(self._used_labels() == cluster),
            )
            kernel = ProductForm(family, lengthscale.exp(), outputscale.exp().item())
            of_means = mean_noise(noise.exp(), own.counts, MEAN_NOISE_FLOOR)
            self._experts[cluster] = Kriging.build(
                kernel, mean.item(), own.sites, own.means, of_means
            )
        return self._experts[cluster]

    def predict(self, X: ArrayLike) -> MixturePrediction:
        """The mixture at ``X``, ``(m, d)``, in the units of the outputs, with exact quantiles."""
        points, fitted = self.training_data.as_points(X), self._fit_once()
        x, options, log_gate = self._gate(points)
        data, moments = (
            self._in_own_units(fitted.box, fitted.offset, fitted.scale),
            x.new_empty(options.numel(), 2),
        )
        for cluster, pairs in enumerate(
            em.members_of(options.reshape(-1).numpy(), self.num_clusters)
        ):
            if len(pairs):
                found = self._expert(cluster, data).marginals(x[pairs // options.shape[1]])
                moments[pairs] = torch.stack(found, dim=-1)
        mean, variance = moments.T.reshape(2, *options.shape).mT.to(points)
        noise, (offset, scale) = (
            fitted.values["noise"].cpu()[options.T, 0].exp().to(points),
            (fitted.offset, fitted.scale),
        )
        components = Prediction(offset + scale * mean, scale**2 * variance, scale**2 * noise)
        return labelled(
            MixturePrediction.from_components(log_gate.T.exp().to(points), components),
            self.training_data.schema.row_labels(X),
        )

    def __repr__(self) -> str:
        rows = {"kernel": self._options["kernel"], "gate": self._options["gate"]}
        if self._fitted is None:
            return self._summary(rows | {"fit": "not fitted"})
        sizes, errors = self.labels.bincount(), self.loo_errors
        rows["clusters"] = f"{len(sizes)}, of {sizes.min()} to {sizes.max()} sites"
        rows["noise sd"] = " to ".join(
            map(format_numbers, self.hyperparameters["noise"].sqrt().aminmax())
        )
        rows["leave-one-out RMSE"] = (
            f"{errors.min():.4g}, at iteration {errors.argmin()} of {len(errors) - 1}"
        )
        return self._summary(rows, self.predict)
