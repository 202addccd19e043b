"""An exact model's objective as GPyTorch computes it, where the analytic one cannot serve."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from botorch.optim.utils import get_parameters_and_bounds
from gpytorch.priors import NormalPrior
from torch import Tensor

from gpytorch_het.exact.interface import ExactModel
from gpytorch_het.exact.parameters import Parameters
from gpytorch_het.fitting.autograd import AutogradObjective
from gpytorch_het.fitting.problem import Problem
from gpytorch_het.hyperparameters import is_lengthscale
from gpytorch_het.mlls import WoodburyMarginalLogLikelihood
from gpytorch_het.priors import PooledNormalPrior


def suits_analytic_objective(parameters: Parameters, problem: Problem) -> bool:
    """Return whether the analytic objective has all the model's modules, priors and terms."""
    model, names = parameters.model, parameters.names
    has_built_in_modules = {"lengthscale", "mean"} <= names and names == set(parameters.all)
    prior_types = [type(prior) for _, _, prior, _, _ in model.named_priors()]
    num_kernels = sum(map(is_lengthscale, names))
    return (
        has_built_in_modules
        and not {"noise_ratio", "smoothing"} & names
        and model.likelihood.noise_covar.kind in ("constant", "latent", "known")
        and len(prior_types) == len(problem.priors)
        and set(prior_types) <= {NormalPrior, PooledNormalPrior}
        and len(list(model.constraints())) == 2 * num_kernels  # a lengthscale and an outputscale
        and not list(model.added_loss_terms())
    )


@contextmanager
def autograd_objective(parameters: Parameters) -> Iterator[AutogradObjective]:
    """Yield the objective in nats. Afterwards the parameters are as they were before."""
    model: Any = parameters.model
    tensors, before = parameters.all, parameters.values()
    num_sites = model.training_data.used.num_sites
    mll = WoodburyMarginalLogLikelihood(model.likelihood, model)
    path_by_id = {id(value): path for path, value in model.named_parameters()}
    paths = {name: path_by_id[id(value)] for name, value in tensors.items()}
    _, bounds = get_parameters_and_bounds(model)
    limits = {name: bounds[path] for name, path in paths.items() if path in bounds}
    noise_names = frozenset(name for name, path in paths.items() if path.startswith("likelihood."))

    def objective() -> Tensor:
        return -num_sites * mll.compute_custom_loss()

    model.train()
    try:
        with torch.enable_grad():
            yield AutogradObjective(objective, tensors, limits, noise_names, num_sites)
    finally:
        parameters.assign(before)
        model.zero_grad()
        model.eval()


def joint_terms(model: ExactModel) -> tuple[Tensor, Tensor, Tensor]:
    """Return the log densities of the runs, of the latents and of the priors, in train mode."""
    likelihood = model.likelihood
    prior = model.__call__(*model.train_inputs)
    terms = likelihood.noise_covar.training_terms()
    of_runs = likelihood.runs_log_prob(prior.mean, prior.covariance_matrix, terms)
    of_priors = [p.log_prob(read(owner)).sum() for _, owner, p, read, _ in model.named_priors()]
    return of_runs, terms.penalty, torch.stack(of_priors).sum()  # type: ignore[return-value]
