"""Other starting points, for a fit that may have taken part of the signal for noise.

Each function looks at a finished fit, and proposes a start only if it sees signs of that. The
optimisations themselves are run by `Problem`, which keeps the best.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from gpytorch_het.data.replicates import Replicates
from gpytorch_het.fitting.analytic import SiteResiduals
from gpytorch_het.fitting.state import Fit, Values
from gpytorch_het.linalg.families import JITTER
from gpytorch_het.linalg.types import Array

# A constant-noise fit is retried if it calls more than this share of the outputs' variance noise,
MAX_NOISE_SHARE = 0.1
# or if the jitter on its kernel matrix is more than this share.
_MAX_JITTER_SHARE = 1e-6
# Retries divide the starting lengthscales by these factors.
_SHRINK_FACTORS = (4, 16)
_SHRINK_FACTORS_FOR_JITTER = (4, 16, 64)
# Standardised residuals are clipped to this size before neighbours are compared.
_MAX_RESIDUAL = 3

# A fine scale is looked for from this many sites on.
_FINE_SCALE_MIN_SITES = 200
# It is tried if the autocorrelation of the residuals is more than this many standard errors,
_FINE_SCALE_MIN_Z_SCORE = 6.0
# with a lengthscale of this many median gaps, or fewer if sites share values of that input.
_FINE_SCALE_GAPS = 14.0

# A signal at the low-noise sites is looked for if there are at least this many of them,
_LOW_NOISE_MIN_SITES = 8
# and the noise variance spans at least this factor.
_LOW_NOISE_MIN_RATIO = 10.0
# It is tried if their residuals correlate with their neighbours' by this many standard errors,
_LOW_NOISE_MIN_Z_SCORE = 2.0
# with their noise variance divided by this factor.
_LOW_NOISE_REDUCTION = 10


def jitter_acts_as_noise(fit: Fit, variance: float) -> bool:
    """Return whether the outputscale is so far above the outputs' ``variance`` that jitter matters.

    Where ties rule out noise, a fit can use the jitter of a huge outputscale in its place.
    """
    relative_outputscale = math.exp(fit.values["outputscale"][0]) / variance
    return JITTER * relative_outputscale > _MAX_JITTER_SHARE


def shorter_lengthscale_starts(fit: Fit, start: Values, variance: float) -> list[Values]:
    """Return ``start`` with shorter lengthscales, if the constant-noise ``fit`` has much noise.

    A fast oscillation can be mistaken for noise. ``variance`` is that of the outputs.
    """
    factors: tuple[int, ...] = ()
    if jitter_acts_as_noise(fit, variance):
        factors = _SHRINK_FACTORS_FOR_JITTER
    elif math.exp(fit.values["noise"][0]) / variance > MAX_NOISE_SHARE:
        factors = _SHRINK_FACTORS
    return [start | {"lengthscale": start["lengthscale"] - math.log(factor)} for factor in factors]


def fine_scale_start(
    fit: Fit,
    data: Replicates,
    residuals_at: Callable[[Values], SiteResiduals],
    fixed: frozenset[str],
) -> Values | None:
    """Return a start with one very short lengthscale, or None if no input calls for one.

    An input such as a day or a batch may also act on a far finer scale. No optimisation gets there
    from a smooth constant-noise ``fit``, but its residuals are then autocorrelated along that
    input. The ``fixed`` hyperparameters keep their values.
    """
    sites = data.sites.cpu().numpy()
    is_isotropic = len(fit.values["lengthscale"]) < sites.shape[1]
    if len(sites) < _FINE_SCALE_MIN_SITES or is_isotropic or not math.isfinite(fit.objective):
        return None
    residuals = residuals_at(fit.values).standardized.clip(-_MAX_RESIDUAL, _MAX_RESIDUAL)
    along_inputs = residuals[sites.argsort(axis=0, kind="stable")]  # (n, d)
    # For independent residuals, the sd of each score is their variance.
    scores = (along_inputs[1:] * along_inputs[:-1]).sum(axis=0) / math.sqrt(len(sites))
    column = scores.argmax()
    if scores[column] <= _FINE_SCALE_MIN_Z_SCORE * residuals.var() or np.ptp(sites[:, column]) == 0:
        return None

    gaps = np.diff(np.sort(sites[:, column]))
    num_gaps = max(1, _FINE_SCALE_GAPS * np.mean(gaps > 0))
    lengthscale = fit.values["lengthscale"].copy()
    lengthscale[column] = math.log(np.median(gaps[gaps > 0]) * num_gaps)
    # Half of what was taken for noise goes to the signal.
    noise = fit.values["noise"] - math.log(2)
    outputscale = np.logaddexp(fit.values["outputscale"], noise)
    changed = {"lengthscale": lengthscale, "outputscale": outputscale, "noise": noise}
    return fit.values | {name: value for name, value in changed.items() if name not in fixed}


def low_noise_signal_starts(
    fit: Fit,
    data: Replicates,
    residuals_at: Callable[[Values], SiteResiduals],
    log_lengthscale: Array,
) -> list[Values]:
    """Return starts with shorter lengthscales, if ``fit`` misses a signal where the noise is low.

    Noisy runs elsewhere hide such a signal from the constant-noise fit, and the noise field then
    absorbs it. At the third of the sites with the least noise, the residuals then correlate with
    those of the nearest sites. ``log_lengthscale`` is the default start, which is shortened.
    """
    count = data.num_sites // 3
    if count < _LOW_NOISE_MIN_SITES or not math.isfinite(fit.objective):
        return []
    residuals = residuals_at(fit.values)
    if residuals.noise.max() < _LOW_NOISE_MIN_RATIO * residuals.noise.min():
        return []
    low_noise = np.argsort(residuals.noise)[:count]
    sites = data.sites.cpu().numpy() / np.exp(log_lengthscale)
    _, two_nearest = KDTree(sites).query(sites[low_noise], 2)
    nearest = two_nearest[:, 1]  # the first is the site itself
    clipped = residuals.standardized.clip(-_MAX_RESIDUAL, _MAX_RESIDUAL)
    threshold = _LOW_NOISE_MIN_Z_SCORE * math.sqrt(count) * np.mean(clipped[low_noise] ** 2)
    if clipped[low_noise] @ clipped[nearest] <= threshold:
        return []

    # What was taken for noise at those sites goes to the signal.
    latents = fit.values["latents"].copy()
    latents[low_noise] -= math.log(_LOW_NOISE_REDUCTION)
    outputscale = np.logaddexp(fit.values["outputscale"], np.log(residuals.noise[low_noise]).mean())
    values = fit.values | {"latents": latents, "outputscale": outputscale}
    return [
        values | {"lengthscale": log_lengthscale - math.log(factor)} for factor in _SHRINK_FACTORS
    ]
