"""How the models' hyperparameters are found. Nothing here is public."""
