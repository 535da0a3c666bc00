"""The network that training starts from: the English model's, or one of random weights.

A network that has learnt one language needs far less of another. Only its units are learnt anew.
"""

import logging

from segscore.errors import InputError
from segscore.features.frame_network import FrameNetwork, NetworkShape
from segscore.models.storage import ENGLISH, load_model
from segscore.settings.features import FeatureSettings
from segscore.settings.training import Training

logger = logging.getLogger(__name__)

_MOST_SECONDS = 2 * 3600  # a larger corpus trains a network of its own
_RATE = 16000
_KEYS = ("features", "frame_ms", "shift_ms", "mel_bins", "cepstra", "endpoints", "width", "encoder")


def choose_transfer(settings: Training, front: FeatureSettings, seconds: float) -> bool:
    """Decide whether a network would start from the English one, on `seconds` of these features."""
    if settings.transfer is False or (settings.transfer is None and seconds >= _MOST_SECONDS):
        return False
    changed = [key for key in _KEYS if getattr(settings, key) != getattr(Training, key)]
    if settings.transfer and changed:
        raise InputError(f"transfer=true needs the default of {changed[0]}=")
    if settings.transfer and front.sample_rate != _RATE:
        raise InputError(f"transfer=true needs audio, and sample_rate={_RATE}")
    return not changed and front.sample_rate == _RATE


def make_first_network(settings: Training, inputs: int) -> FrameNetwork:
    if not settings.transfer:
        return FrameNetwork(NetworkShape(inputs, width=settings.width, taps=3, summaries=2))
    logger.info("the network starts from the English model's; transfer=false starts from nothing")
    network = load_model(ENGLISH).network
    assert network
    return network
