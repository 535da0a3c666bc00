"""One file for each command. They use `steps`, which use `running`, which uses `options`."""
