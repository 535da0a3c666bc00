"""A recipe for each family of model. `stm` is the default."""
