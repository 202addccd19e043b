"""The draws of the hyperparameters that a model holds, and the GP that averages over them."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from gpytorch_het.fitting.averaging import MAX_SITES, Draws
from gpytorch_het.fitting.problem import Problem
from gpytorch_het.frozen_gp import FrozenGP
from gpytorch_het.kernels.draws import KernelDraws
from gpytorch_het.kernels.frozen import Fingerprint
from gpytorch_het.kernels.warp import InputWarp
from gpytorch_het.linalg.families import FAMILIES, Family
from gpytorch_het.linalg.kriging import Conditioned
from gpytorch_het.linalg.mixture import Mixture
from gpytorch_het.linalg.woodbury import mean_noise
from gpytorch_het.noise.averaged import AveragedNoise


class StoredDraws(torch.nn.Module):
    """K draws of the hyperparameters as buffers, so that state dicts and copies have them.

    Each raw hyperparameter has a row for each draw that has it; those with a noise GP come first.
    The other buffers are ``weights``, ``(K,)``; ``edges``, the first column of each input and then
    the number of columns; ``warp_box``, the lower corner and the widths of any warp, ``(2, d)``;
    ``sites``, ``means`` and ``counts``, the runs that the draws were made from; and ``estimate``,
    the model's parameters at that time. With no draws it is empty.
    """

    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        super().__init__()
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor)

    @classmethod
    def of(cls, draws: Draws, problem: Problem, model: Any) -> Self:
        """Return the ``draws`` that were made for ``problem`` at the model's present parameters."""
        sites = problem.data.sites
        tensors = {
            name: sites.new_tensor(np.stack([each[name] for each in draws.values if name in each]))
            for name in draws.values[0]
        }
        tensors["weights"] = sites.new_tensor(draws.weights)
        tensors |= {"sites": sites.clone(), "means": problem.data.means.clone()}
        tensors["counts"] = problem.data.counts.double()
        edges = [0, *(columns.stop for columns in problem.inputs)]
        tensors["edges"] = sites.new_tensor(edges)
        if problem.warp is not None:
            tensors["warp_box"] = torch.stack([problem.warp.lower, problem.warp.width])
        return cls(tensors | {"estimate": Fingerprint(model).values})

    def current(self, model: Any) -> dict[str, Tensor]:
        """Return the buffers, or none if the model takes one estimate or has new parameters."""
        tensors = dict(self.named_buffers())
        is_large = model.training_data.used.num_sites > MAX_SITES or model.is_approximate
        if not (tensors and model.options.average) or is_large:
            return {}
        present = Fingerprint(model).values
        return tensors if torch.equal(tensors["estimate"].to(present), present) else {}


def averaged(model: Any, estimate: FrozenGP, counts: Tensor) -> FrozenGP:
    """Return the average over the model's draws or, if it has none, its GP at one ``estimate``.

    ``counts``, ``(n,)``, is the number of runs at each site, or their total weight.
    """
    if not (draws := model.draws.current(model)):
        return estimate
    runs, weights = estimate.data.scaled, draws["weights"]
    family, noise_field = FAMILIES[model.options.kernel], estimate.noise_field
    noises = estimate.site_noise.expand(len(weights), -1)
    if "latents" in draws:
        noise_field = _averaged_noise(draws, family, model.likelihood.noise_covar)
        noises = noise_field.under_each_draw(runs.sites)
    site_effects = draws["site_effect"].exp() if "site_effect" in draws else 0 * weights[:, None]
    signal = Mixture(
        _kernels(draws, family, ""),
        draws["mean"][:, 0],
        weights,
        runs.sites,
        estimate.base.targets,
        mean_noise(noises, counts, estimate.floor, site_effects),
    )
    site_noise, site_effect = weights @ noises, (weights @ site_effects).item()
    if _has_later_runs(draws, signal, counts):
        size = len(draws["sites"])
        earlier_noises = mean_noise(noises[:, :size], draws["counts"], estimate.floor, site_effects)
        earlier = replace(
            signal, points=draws["sites"], targets=draws["means"], noises=earlier_noises
        )
        x, targets, noise = _later_values(draws, signal, counts, site_noise, site_effect)
        noise = mean_noise(noise, 1, estimate.floor)
        signal = replace(signal, updated=Conditioned(earlier, x, targets, noise))
    return replace(
        estimate,
        signal=signal,
        noise_field=noise_field,
        site_noise=site_noise,
        site_effect=site_effect,
        estimate=estimate,
    )


def _has_later_runs(draws: Mapping[str, Tensor], signal: Mixture, counts: Tensor) -> bool:
    """Return whether the present runs are those that the draws were made from, and some more."""
    size = len(draws["sites"])
    if not torch.equal(signal.points[:size], draws["sites"]):
        return False
    added = counts[:size] - draws["counts"]
    is_unchanged = torch.isclose(signal.targets[:size], draws["means"])
    keeps_earlier = ((added > 0) | (added == 0) & is_unchanged).all()
    return bool(keeps_earlier and counts.sum() > draws["counts"].sum())


def _later_values(
    draws: Mapping[str, Tensor], signal: Mixture, counts: Tensor, noise: Tensor, site_effect: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the input, the value and the noise variance of one observation for each changed site.

    It adds to the precision of the site's mean, count / (noise + count · site effect), what the
    later runs there do.
    """
    padding = (0, len(counts) - len(draws["counts"]))
    earlier_counts, earlier_means = (pad(draws[name], padding) for name in ("counts", "means"))
    before, after = (each / (noise + each * site_effect) for each in (earlier_counts, counts))
    rows = counts > earlier_counts
    gain = (after - before)[rows]
    values = (after * signal.targets - before * earlier_means)[rows] / gain
    return signal.points[rows], values, 1 / gain


def _averaged_noise(draws: Mapping[str, Tensor], family: Family, noise_model: Any) -> AveragedNoise:
    """Return the noise under the draws, whose latents are at the knots of ``noise_model``."""
    weights, levels, latents = draws["weights"], draws["noise"][:, 0], draws["latents"]
    count = len(latents)
    log_noise = Mixture(
        _kernels(draws, family, "noise_"),
        levels[:count],
        weights[:count] / weights[:count].sum(),
        noise_model.knots.clone(),
        latents,
        noise_model.latent_noise(noise_model.knot_weights).expand(count, -1),
    )
    return AveragedNoise(log_noise, levels[count:].exp(), weights)


def _kernels(draws: Mapping[str, Tensor], family: Family, prefix: str) -> KernelDraws:
    """Return the kernels of the mean's GP (``prefix=""``) or of the noise GP (``"noise_"``)."""
    edges = draws["edges"].long().tolist()
    lengthscale = draws[prefix + "lengthscale"].exp().expand(-1, edges[-1])
    log_variances, columns = draws[prefix + "outputscale"], [slice(None)]
    if (main_effects := draws.get(prefix + "main_effects")) is not None:
        log_variances = torch.cat([log_variances, main_effects], dim=-1)
        columns += [slice(start, stop) for start, stop in pairwise(edges)]
    warp = None
    if "warp" in draws:
        count = len(lengthscale)
        warp = InputWarp(*draws["warp_box"].tile(count)).requires_grad_(False)
        warp.bends.copy_(draws["warp"][:count].view_as(warp.bends))
    return KernelDraws(family, lengthscale, log_variances.exp(), tuple(columns), warp)
