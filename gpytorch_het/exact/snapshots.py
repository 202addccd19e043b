"""Building an exact model's `FrozenGP`, and keeping it until a parameter changes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from gpytorch.means import ConstantMean
from torch import Tensor

from gpytorch_het.exact.draws import averaged
from gpytorch_het.exact.interface import ExactModel
from gpytorch_het.frozen_gp import FrozenGP
from gpytorch_het.kernels.frozen import Fingerprint, freeze, frozen_copy
from gpytorch_het.linalg.kriging import Kriging
from gpytorch_het.linalg.skew_t import SkewStudentT
from gpytorch_het.linalg.vecchia import Vecchia

TRANSFORM_ARGUMENTS = ("input_transform", "outcome_transform")


@dataclass
class SnapshotCache:
    """The `FrozenGP` that a model predicts from.

    Attributes:
        gp: The last one that was built, or None.
        fingerprint: The parameters that it was built at.
        fantasy: The GP of a fantasy model, which never changes; None for any other model.
    """

    gp: FrozenGP | None = None
    fingerprint: Fingerprint | None = None
    fantasy: FrozenGP | None = None

    def get(self, model: ExactModel) -> FrozenGP:
        """Return the GP at the model's present parameters, building it if they have changed."""
        if self.fantasy is not None:
            return self.fantasy
        fingerprint = _fingerprint(model)
        if self.gp is None or self.fingerprint != fingerprint:
            self.gp, self.fingerprint = _build(model), fingerprint
        return self.gp

    def store(self, model: ExactModel, gp: FrozenGP) -> None:
        """Keep ``gp``, which was updated rather than built, for the model's present parameters."""
        self.gp, self.fingerprint = gp, _fingerprint(model)

    def clear(self) -> None:
        """Forget the GP, as when the data have changed."""
        self.gp = self.fingerprint = None


def _build(model: ExactModel) -> FrozenGP:
    """Return the GP at the model's present parameters, factorised anew."""
    require_unchanged_transforms(model)
    set_noise_solver(model)
    solver: Callable[..., Any]
    if model.is_approximate:
        solver = partial(Vecchia.build, thorough=True)
    else:
        solver = partial(Kriging.build, ordinary=model.options.ordinary_kriging)
    mean, noise, df = model.mean_module, model.likelihood.noise_covar, model.likelihood.df
    with torch.inference_mode(False), torch.no_grad():  # it outlives the caller's mode
        gp = FrozenGP.build(
            model.training_data,
            freeze(model.covar_module),
            mean.constant.item() if type(mean) is ConstantMean else frozen_copy(mean),
            noise.frozen(),
            solver,
            float(noise.site_effect),
        )
        gp = averaged(model, gp, gp.data.scaled.counts)
    noise.average = (Fingerprint(noise), gp.noise) if gp.estimate else None
    gp = replace(gp, prior_df=None if df is None else df.item())
    return with_calibration(gp, model.calibration)


def with_calibration(gp: FrozenGP, calibration: Tensor) -> FrozenGP:
    """Return ``gp`` with the shape of a run and the widening in a model's ``calibration``."""
    skew, tail, factor_less_one, added_variance = calibration.tolist()
    widening = 1 + factor_less_one, added_variance
    return replace(gp, shape=SkewStudentT(skew, tail), widening=widening)


def set_noise_solver(model: ExactModel) -> None:
    """Make the noise GP exact or approximate, as the mean's GP is."""
    model.likelihood.noise_covar.solver = Vecchia.build if model.is_approximate else Kriging.build


def require_unchanged_transforms(model: ExactModel) -> None:
    """Raise if the transforms that the model shows BoTorch differ from those of its runs."""
    transforms = model.training_data.transforms
    own, shown = _buffers(transforms.inputs, transforms.outcome), _shown_buffers(model)
    if len(own) != len(shown) or not all(map(torch.equal, own, shown)):
        raise UnsupportedError(
            "A transform has changed since the model was built. Put it back, or pass the new "
            "one to the constructor of a new model."
        )


def _fingerprint(model: Any) -> Fingerprint:
    """Return all that the model's `FrozenGP` depends on, apart from the runs."""
    return Fingerprint(model, model.calibration, *_shown_buffers(model))


def _shown_buffers(model: ExactModel) -> list[Tensor]:
    """Return the state of the copies of the transforms that the model shows BoTorch."""
    return _buffers(*(getattr(model, name, None) for name in TRANSFORM_ARGUMENTS))


def _buffers(*transforms: Any) -> list[Tensor]:
    """Return the buffers of those transforms that are not None."""
    return [buffer for each in transforms if each is not None for buffer in each.buffers()]
