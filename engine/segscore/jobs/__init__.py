"""One file for each command, and what they share: keys, run folders, pieces, shards, sweeps."""
