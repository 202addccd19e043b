"""The training data: runs summarised by site, and which of them a model uses."""
