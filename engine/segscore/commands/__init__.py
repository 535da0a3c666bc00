"""One file for each command. They use `steps`, and both use `runtime`."""
