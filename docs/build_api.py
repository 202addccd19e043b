"""Write api.md from the docstrings: ``make docs``. A test fails if it is out of date."""

import importlib
import inspect
import re
from pathlib import Path

from botorch.utils.types import DEFAULT

import gpytorch_het
from gpytorch_het.acquisition import Criterion
from gpytorch_het.local.model import LocalFits
from gpytorch_het.models.base import ReplicatedGP

MODULES = ("", ".acquisition", ".design", ".diagnostics", ".calibration", ".plotting", ".problems")
# Not exported, but the home of shared arguments and methods, or the type of a result.
SHARED = {"": [ReplicatedGP, LocalFits], ".acquisition": [Criterion]}
# These follow the interfaces of torch, GPyTorch and BoTorch, and users do not call them.
PLUMBING = {"custom_fit", "compute_custom_loss", "forward", "marginal", "train", "transform_inputs"}
# These serve other parts of the package, and may change.
INTERNAL = """
    anchor box clone df from_parts frozen grouped ideal_shares mean_noise moments parts refitted
    marginals quantiles refresh require_exact_size rescaled rows runs_log_prob site_effect snapshot
    tensors utility within
""".split()  # noqa: SIM905


def signature(function):
    parts = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in parts:
            parts.append("*")
        default = parameter.default
        text = "DEFAULT" if default is DEFAULT else getattr(default, "__name__", repr(default))
        stars = "**" if parameter.kind is parameter.VAR_KEYWORD else ""
        parts.append(stars + parameter.name + ("" if default is parameter.empty else f"={text}"))
    return f"({', '.join(part for part in parts if part != 'self')})"


def markdown(docstring):
    text = inspect.cleandoc(docstring).replace("``", "`")
    text = re.sub(r"\n {8}", " ", text)
    text = re.sub(r"^    (\**\w+): ", r"- `\1`: ", text, flags=re.M)
    return re.sub(r"^(Args|Attributes|Returns):\n *", r"**\1**\n\n", text, flags=re.M)


def members(kind):
    """Those that the package documents, less the ones listed under a shared class."""
    listed = [shared for group in SHARED.values() for shared in group if shared is not kind]
    inherited = {base for shared in listed if issubclass(kind, shared) for base in shared.__mro__}
    seen = set(INTERNAL) | (set() if kind is Criterion else PLUMBING)
    for base in kind.__mro__:
        if base.__module__.startswith("gpytorch_het") and base not in inherited:
            for name, member in vars(base).items():
                public = not name.startswith("_") or name == "__call__"
                usable = inspect.isroutine(member) or isinstance(member, property)
                if public and usable and member.__doc__ and name not in seen:
                    seen.add(name)
                    yield name, getattr(kind, name)


def entry(name, item):
    is_built_by_users = not (name in ("Replicates", "Prediction") or hasattr(item, "_fields"))
    callee = item.__init__ if inspect.isclass(item) else item
    yield f"### {name}"
    if is_built_by_users:
        yield f"`{name}{signature(callee)}`"
    yield markdown(item.__doc__)
    if item is ReplicatedGP:
        yield markdown(item.__init__.__doc__)
    for member_name, member in members(item) if inspect.isclass(item) else ():
        arguments = "" if isinstance(member, property) else signature(member)
        yield f"#### `{name}.{member_name}{arguments}`"
        yield markdown(member.__doc__)


def page():
    blocks = [
        "# API reference",
        "Built from the docstrings by `make docs`. Other names are private.",
    ]
    for suffix in MODULES:
        module = importlib.import_module(f"gpytorch_het{suffix}")
        blocks += [f"## {module.__name__}", markdown(module.__doc__)]
        items = {name: getattr(module, name) for name in module.__all__}
        items |= {shared.__name__: shared for shared in SHARED.get(suffix, ())}
        for name, item in items.items():
            if not suffix or name not in gpytorch_het.__all__:
                blocks += entry(name, item)
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
