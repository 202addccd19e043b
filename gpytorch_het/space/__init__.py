"""The search space of a design: bounds, named inputs, constraints and candidates."""
