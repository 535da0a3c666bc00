"""The parts of `scripts/gpu-check`. `kit` and `supervisor` need only the standard library."""
