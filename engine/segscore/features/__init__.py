"""From waveforms to normalised feature frames."""
