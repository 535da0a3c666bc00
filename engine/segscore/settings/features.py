"""Settings of the front end. A model stores the ones that it was trained with."""

from dataclasses import dataclass

from segscore.settings.fields import Settings, setting


@dataclass(frozen=True, kw_only=True)
class FeatureSettings(Settings):
    features: str = setting("mfcc", "what a frame holds", choices=("mfcc", "logmel", "lpcc"))
    sample_rate: int | None = setting(
        None,
        "rate in Hz to resample to; by default the corpus's, up to 16000",
        least=2000,
        most=192_000,
    )
    frame_ms: float = setting(25.0, "length of a frame", least=5, most=200)
    shift_ms: float = setting(
        10.0, "step between frames, also of ready-made features", least=1, most=1000
    )
    mel_bins: int | None = setting(
        None, "mel filters; by default 23, or 40 for one speaker", least=3, most=128
    )
    cepstra: int | None = setting(None, "cepstra kept; by default 13, or 12 for lpcc", least=1)
    deltas: int | None = setting(
        None,
        "orders of derivative; by default 2, or 0 for wide ready-made features",
        least=0,
        most=3,
    )
    normalise: str = setting(
        "speaker", "over what to fix mean and variance", choices=("speaker", "utterance", "none")
    )
    endpoints: bool = setting(False, "cut off the silence before and after the speech")
