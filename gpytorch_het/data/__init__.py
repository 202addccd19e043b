"""The training data: runs summarised by site, and which of them a model uses."""

from types import ModuleType

from gpytorch_het.runtime.submodules import import_submodule


def __getattr__(name: str) -> ModuleType:
    # A released path such as gpytorch_het.data.region.Range needs no import of its own.
    return import_submodule(__name__, name)
