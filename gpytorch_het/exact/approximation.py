"""Which models, on which data, get the Vecchia approximation."""

from botorch.exceptions import UnsupportedError

from gpytorch_het.exact.options import Options
from gpytorch_het.training_data import TrainingData

# Up to this many sites, approximation="auto" is exact.
_EXACT_SITES = 3000


def wants_approximation(options: Options, data: TrainingData) -> bool:
    """Return whether the user or the number of sites asks for the approximation."""
    is_large = data.given.num_sites > _EXACT_SITES
    return options.approximation == "vecchia" or (options.approximation == "auto" and is_large)


def can_approximate(options: Options, noise_kind: str, is_student: bool, has_modules: bool) -> bool:
    """Return whether the approximation serves this model. Raise if not, and the user insists."""
    obstacles = {
        "a Student-t process": is_student,
        "known noise variances": noise_kind == "known",
        "a kernel or mean of your own": has_modules,
        "ordinary_kriging": options.ordinary_kriging,
        'objective="joint"': options.objective == "joint",
    }
    found = [name for name, applies in obstacles.items() if applies]
    if found and options.approximation == "vecchia":
        raise UnsupportedError(
            f'approximation="vecchia" does not take {found[0]}. Leave out one or the other.'
        )
    return not found
