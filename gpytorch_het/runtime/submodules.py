"""Importing a package's module when it is first read as an attribute."""

import importlib.util
from types import ModuleType


def import_submodule(package: str, name: str) -> ModuleType:
    """Return the module ``package.name``, or raise the AttributeError of a missing attribute."""
    if name.isidentifier() and importlib.util.find_spec(f"{package}.{name}") is not None:
        return importlib.import_module(f"{package}.{name}")
    raise AttributeError(f"module {package!r} has no attribute {name!r}")
