"""How any job runs: its folder, pieces that resume, shards and sweeps."""
