"""The parts of an exact model, such as `HetGP`. The class that holds them is in ``models/base.py``.

"Exact" sets these models apart from `LocalGP` and `ClusteredGP`: they are GPyTorch ``ExactGP``s
with one joint posterior, even where very many sites call for the Vecchia approximation.
"""
