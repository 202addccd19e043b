"""Every warning has a class of the package, which is still caught by a filter for 0.2's."""

import warnings

import pytest
import torch
from botorch.exceptions import OptimizationWarning

import gpytorch_het as het
from tests.helpers import BOUNDS, points, run_python, runs, simulate

X, Y = runs(30, most=2)


def outlier():
    het.HomGP(X, Y.index_fill(0, torch.tensor(4), 1e7))


def duplicates():
    design = het.SequentialDesign(BOUNDS).tell(X[:9], Y[:9])
    design.tell(X[:9], Y[:9])


def missing_output():
    het.HomGP({"dose": [1.0, 2.0, 3.0], "y": [5.0, None, 7.0]}, "y")


def unmet_limits():
    design = het.SequentialDesign({"x": (0, 9)}, "maximize", limits={"cost": (None, -50)})
    design.tell({"x": [1, 3, 5, 8], "y": [2, 3, 5, 4], "cost": [7, 8, 9, 9.5]}).best()


def unfitted():
    het.HomGP(X, Y).predict(X)


def stopped_early():
    het.HetGP(X, Y).fit(max_iterations=1)


def seeded_stopped_early():
    sites = points(6).repeat(3, 1)
    het.SeededGP(sites, simulate(sites), torch.arange(18) // 6).fit(max_iterations=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("action", "name", "released"),
    [
        (outlier, "OutlierWarning", UserWarning),
        (duplicates, "DuplicateWarning", UserWarning),
        (missing_output, "DataWarning", UserWarning),
        (unmet_limits, "DesignWarning", UserWarning),
        (unfitted, "ModelWarning", UserWarning),
        (stopped_early, "ConvergenceWarning", OptimizationWarning),
        (seeded_stopped_early, "ConvergenceWarning", UserWarning),
    ],
)
def test_a_warning_can_be_filtered_by_its_class(action, name, released):
    with pytest.warns(released) as found:
        action()
    assert {each.category for each in found} == {getattr(het, name)}
    assert {each.filename for each in found} == {__file__}
    for category in (getattr(het, name), het.HetGPWarning):
        with warnings.catch_warnings():  # any other warning is an error
            warnings.simplefilter("ignore", category)
            action()


@pytest.mark.slow
def test_filtering_a_warning_of_the_plugin_does_not_import_botorch():
    code = "import sys; from gpytorch_het import OutlierWarning; print('botorch' in sys.modules)"
    assert run_python(code).strip() == "False"
