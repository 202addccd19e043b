"""Student-t processes (Shah, Wilson and Ghahramani 2014) on the same Woodbury core.

All runs are jointly Student-t, with the covariance of the Gaussian model. One random scale
multiplies signal and noise alike, so after N runs predictions have ``df + N`` degrees of freedom:
the tails matter for small designs, and single outliers are not discounted.
"""

from gpytorch_het.models.gaussian import HetGP, HomGP


class HomTP(HomGP):
    """A Student-t process with constant noise.

    It has the arguments and hyperparameters of `HomGP`, and the degrees of freedom ``df`` > 2,
    which are learned unless fixed with ``fix(df=...)``. Every variance that it reports is a
    variance, never a squared scale.
    """

    _is_student = True


class HetTP(HetGP):
    """A Student-t process with input-dependent noise: `HetGP` with the ``df`` of `HomTP`."""

    _is_student = True
