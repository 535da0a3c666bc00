"""Steps that commands are made of: opening inputs, searching, measuring, writing tables."""
