"""What the models for several outputs and for a batch of data sets share."""

import textwrap
from collections.abc import Sequence
from typing import Any, Self

import torch
from botorch.exceptions import UnsupportedError
from gpytorch.likelihoods import LikelihoodList, _GaussianLikelihoodBase
from gpytorch.mlls import ExactMarginalLogLikelihood


class MemberLikelihoods(LikelihoodList, _GaussianLikelihoodBase):
    """The members' likelihoods, typed as Gaussian so that ``ExactMarginalLogLikelihood`` agrees."""

    def __init__(self, members: Sequence[Any]) -> None:
        _GaussianLikelihoodBase.__init__(self, noise_covar=None)
        self.likelihoods = torch.nn.ModuleList(member.likelihood for member in members)


class Members:
    """A mixin for a model that holds independent ``models``, and fits each by itself."""

    models: Any

    def _format_members(self, contents: str, titles: Sequence[str]) -> str:
        """Return the text of ``print(model)``: a heading, then each summary under its title."""
        sections = [
            f"{title}\n{textwrap.indent(repr(member), '  ')}"
            for title, member in zip(titles, self.models, strict=True)
        ]
        return "\n\n".join([f"{type(self).__name__}: {contents}", *sections])

    def fit(self, **options: Any) -> Self:
        """Fit each of the ``models``."""
        for member in self.models:
            member.fit(**options)
        return self.eval()  # type: ignore[attr-defined]

    def custom_fit(self, mll: Any, closure: Any = None, **options: Any) -> Any:
        """Serve ``fit_gpytorch_mll``, by fitting each of the ``models``."""
        if closure is not None:
            raise UnsupportedError("A closure fits one model. Fit each of model.models instead.")
        for member in self.models:
            member.custom_fit(ExactMarginalLogLikelihood(member.likelihood, member), **options)
        return mll.eval()
