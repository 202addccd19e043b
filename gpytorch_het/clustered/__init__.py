"""The clustered GP. `ClusteredGP` is exported by the package."""
