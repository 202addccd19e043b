"""The maps between the user's units and the model's. This folder imports BoTorch."""
