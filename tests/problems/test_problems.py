import numpy as np
import pytest
import torch
from scipy.stats import ks_2samp

from gpytorch_het import HetGP, HomGP, Replicates
from gpytorch_het.problems import SIR, Bumps, motorcycle
from tests.helpers import close


def test_motorcycle():
    X, Y = motorcycle()
    assert repr(Replicates.from_runs(X, Y)) == "Replicates(133 runs on 94 sites in 1-D)"
    held_out = torch.arange(133) % 4 == 0
    het, hom = (
        kind(X[~held_out], Y[~held_out]).fit().predict(X[held_out]).log_prob(Y[held_out]).mean()
        for kind in (HetGP, HomGP)
    )
    assert het > hom + 0.1


@pytest.mark.slow
def test_sir_matches_a_simulation_of_every_event():
    random = np.random.default_rng(0)

    def one_outbreak(susceptible=1700, infected=20):
        while infected:
            infection, recovery = 0.5 * susceptible * infected / 2000, 0.5 * infected
            if random.random() < infection / (infection + recovery):
                susceptible, infected = susceptible - 1, infected + 1
            else:
                infected -= 1
        return 1700 - susceptible

    slow = [one_outbreak() for _ in range(2000)]
    assert ks_2samp(SIR(seed=0)([[1700, 20]] * 20000), slow).pvalue > 0.01


def test_sir_is_seeded_and_checks_its_inputs():
    X, simulator = [[1500, 100]] * 5 + [[1500, 0]], SIR(seed=1)
    first = simulator(X)
    assert torch.equal(first, SIR(seed=1)(X))
    assert not torch.equal(first, simulator(X))
    assert first[-1] == 0
    with pytest.raises(ValueError, match="row 0"):
        simulator([[1900, 200]])


def test_bumps_has_its_stated_moments():
    simulator = Bumps(seed=0)
    outputs = simulator([0.25] * 20000)
    close(outputs.mean(), 2 * np.sin(np.pi / 16), atol=0.03)
    close(outputs.var(), np.e**2 / 9, 0.03)
