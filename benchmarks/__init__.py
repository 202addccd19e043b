"""Benchmarks. Run them from the repository's root: see ``python -m benchmarks --help``."""
