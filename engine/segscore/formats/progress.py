"""A progress bar for long reads."""

from tqdm import tqdm


def progress(name: str, unit: str, total: int | None = None) -> tqdm:
    """Shown only on a terminal, and only after two seconds."""
    return tqdm(None, name, total, False, disable=None, unit=f" {unit}", unit_scale=True, delay=2)
