"""What the user brings, checked once at the door. Only `units` and `training` import BoTorch."""
