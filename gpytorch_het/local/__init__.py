"""The local approximate GP. `LocalGP` is exported by the package."""
