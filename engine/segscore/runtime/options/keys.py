"""The former place of `settings/keys.py`."""

from segscore.settings.keys import keys_of, spell

__all__ = ["keys_of", "spell"]
