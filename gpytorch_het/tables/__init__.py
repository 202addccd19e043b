"""Reading tables whose columns go by name, and coding them as matrices."""
