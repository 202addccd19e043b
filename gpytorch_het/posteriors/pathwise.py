"""What BoTorch's pathwise sampling needs to know about these kernels and models."""

import math
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.sampling.pathwise import MatheronPath
from botorch.sampling.pathwise.features import KernelFeatureMap
from botorch.sampling.pathwise.features.generators import GenKernelFeatures
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.sampling.pathwise.prior_samplers import DrawKernelFeaturePaths
from botorch.sampling.pathwise.update_strategies import GaussianUpdate
from botorch.sampling.pathwise.utils import (
    ChainedTransform,
    FeatureSelector,
    InverseLengthscaleTransform,
    SineCosineTransform,
    get_output_transform,
)
from botorch.utils.sampling import draw_sobol_normal_samples
from gpytorch.models import ExactGP
from scipy.special import ndtr, stdtrit
from torch import Tensor

from gpytorch_het.kernels import ProductKernel
from gpytorch_het.kernels.warp import WarpedKernel, WarpedProductKernel
from gpytorch_het.likelihoods import ReplicatedLikelihood
from gpytorch_het.linalg.families import Family
from gpytorch_het.linalg.mixture import Mixture
from gpytorch_het.posteriors.mixture_paths import mixture_paths

# The paths of an average have this many frequencies for each draw and each term of its kernel.
_FREQUENCIES_PER_DRAW = 64


def _frequencies(family: Family, num_inputs: int, count: int) -> Tensor:
    """Return draws from the spectrum of a product kernel of unit lengthscales, ``(count, d)``."""
    normal = draw_sobol_normal_samples(num_inputs, count, dtype=torch.float64)
    if math.isinf(family.smoothness):
        return normal
    return torch.from_numpy(stdtrit(2 * family.smoothness, ndtr(normal.cpu().numpy())))


@GenKernelFeatures.register(ProductKernel)
def _product_features(
    kernel: ProductKernel, *, num_inputs: int, num_outputs: int
) -> KernelFeatureMap:
    """Return random Fourier features, whose frequencies are independent in each coordinate."""
    if num_outputs % 2 or kernel.batch_shape:
        raise UnsupportedError("ProductKernel needs an even number of features, and no batch.")
    scaling: Any = InverseLengthscaleTransform(kernel)
    if kernel.active_dims is not None:
        num_inputs = len(kernel.active_dims)
        scaling = ChainedTransform(scaling, FeatureSelector(indices=kernel.active_dims))
    like = kernel.lengthscale.detach()
    frequencies = _frequencies(kernel.family, num_inputs, num_outputs // 2)
    return KernelFeatureMap(
        kernel=kernel,
        weight=frequencies.to(like),
        input_transform=scaling,
        output_transform=SineCosineTransform(like.new_tensor(math.sqrt(2 / num_outputs))),
    )


# The subclass is named too, as it could otherwise be taken for a plain ProductKernel.
@GenKernelFeatures.register((WarpedKernel, WarpedProductKernel))
def _warped_features(kernel: WarpedKernel, **sizes: int) -> KernelFeatureMap:
    """Return the features of the unwarped kernel, on warped inputs."""
    features = GenKernelFeatures(kernel.unwarped, **sizes)
    steps: Any = (features.input_transform, kernel.warp)
    features.input_transform = ChainedTransform(*steps)
    return features


def register_for_pathwise_sampling(model_class: type) -> None:
    """Have BoTorch check models of this class, and copy them, before it draws paths."""
    DrawMatheronPaths.register(model_class)(_matheron_paths)
    DrawKernelFeaturePaths.register(model_class)(_prior_paths)
    GaussianUpdate.register(model_class, ReplicatedLikelihood)(_path_update)


def _require_gaussian(model: Any) -> None:
    """Raise unless paths would have the model's whole posterior, and fit in memory."""
    model.require_exact_size()
    if model.is_student or model.options.ordinary_kriging:
        raise UnsupportedError(
            "Pathwise samples would leave out the Student-t tails or the uncertainty of the mean. "
            "Use posterior(X).rsample(), or HetGP with ordinary_kriging=False."
        )


def _matheron_paths(model: Any, **options: Any) -> MatheronPath:
    """Return BoTorch's posterior sample paths for a copy of the model."""
    _require_gaussian(model)
    # Paths hold on to their model's kernel, so they get one that an update will not change.
    signal, model = model.snapshot.signal, model.clone().eval()
    if not isinstance(signal, Mixture):
        return DrawMatheronPaths.dispatch(ExactGP)(model, **options)
    num_draws, num_inputs = signal.kernel.lengthscale.shape
    frequencies = _frequencies(signal.kernel.family, num_inputs, num_draws * _FREQUENCIES_PER_DRAW)
    frequencies = frequencies.to(signal.points).unflatten(0, (num_draws, -1)).mT
    paths = mixture_paths(signal, frequencies, options["sample_shape"])
    paths.input_transform = model.training_data.transform
    paths.output_transform = get_output_transform(model)
    return paths


def _prior_paths(model: Any, **options: Any) -> Any:
    """Return BoTorch's prior sample paths, if they suit the model."""
    _require_gaussian(model)
    return DrawKernelFeaturePaths.dispatch(ExactGP)(model, **options)


def _path_update(model: Any, likelihood: ReplicatedLikelihood, **options: Any) -> Any:
    """Return BoTorch's update from prior to posterior paths, if that suits the model."""
    _require_gaussian(model)
    return GaussianUpdate.dispatch(ExactGP, ReplicatedLikelihood)(model, likelihood, **options)
