"""Options that disturb the tests, to show that none passes by luck. See ``make shake``."""

import os
import random
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", max_examples=12, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)  # the workers share the cores


def pytest_addoption(parser):
    parser.addoption("--reseed", type=int, default=0, help="draw all test data from other seeds")
    parser.addoption("--last-bit", action="store_true", help="move normal draws in their last bit")
    parser.addoption("--shuffle", type=int, help="run the tests in the random order of this seed")


class LastBit(np.random.Generator):
    def standard_normal(self, *arguments, **options):
        return np.nextafter(super().standard_normal(*arguments, **options), np.inf)

    def normal(self, *arguments, **options):
        return np.nextafter(super().normal(*arguments, **options), np.inf)


def pytest_configure(config):
    shift, plain = config.getoption("--reseed"), np.random.default_rng
    kind = LastBit if config.getoption("--last-bit") else np.random.Generator

    def disturbed(seed=None):
        caller = Path(sys._getframe(1).f_code.co_filename)
        makes_data = config.rootpath / "tests" in caller.parents or "problems" in caller.parts
        if not (makes_data and isinstance(seed, int)):
            return plain(seed)
        return kind(np.random.PCG64(seed + 1000 * shift))

    if shift or kind is LastBit:
        np.random.default_rng = disturbed


def pytest_collection_modifyitems(config, items):
    if (seed := config.getoption("--shuffle")) is not None:
        random.Random(seed).shuffle(items)


@pytest.fixture(autouse=True)
def seeded(request):
    torch.manual_seed(request.config.getoption("--reseed"))
