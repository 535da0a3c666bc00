"""Settings of training."""

from dataclasses import dataclass

from segscore.errors import InputError
from segscore.settings.features import FeatureSettings
from segscore.settings.fields import setting

UNIT_SCHEMES = ("phones", "pinyin")
FAMILIES = ("stm", "microphoneme", "discrete", "diphone", "word")
_NOT_FOR_ENCODERS = (
    "family", "features", "sample_rate", "frame_ms", "shift_ms", "mel_bins", "cepstra", "deltas",
    "perturb", "epochs", "transfer", "width",
)  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class Training(FeatureSettings):
    family: str = setting("stm", "kind of model", choices=FAMILIES)
    encoder: str | None = setting(
        None, "pretrained network to take the features from: a hub name or a folder"
    )
    layer: int | None = setting(
        None, "the encoder's hidden layer; by default the best on held-out speech", least=0
    )
    units: str = setting("phones", "what the lexicon is spelt in", choices=UNIT_SCHEMES)
    digraphs: str | None = setting(
        None, "no lexicon: letters that are one phone, such as 'ng sh'; auto finds them"
    )
    tones: str | None = setting(
        None, "no lexicon: marks that are tones, such as 'á à', or none; by default found"
    )
    vocabulary: str = setting(
        "lexicon", "words that the model keeps: all, or those heard", choices=("lexicon", "heard")
    )
    stress: bool = setting(False, "model stressed and unstressed vowels apart")
    seed: int = setting(0, "the same seed gives the same model", least=0)
    rounds: int = setting(8, "alignments after the flat start", least=1, most=1000)
    states: int = setting(
        5, "states of a trajectory, or of a phone's segments in all", least=1, most=32
    )
    trajectories: int | None = setting(
        None, "most trajectories of a unit; by default 4 to 16", least=1, most=256
    )
    examples: int | None = setting(
        None, "segments that each trajectory needs; by default 6 to 50", least=1
    )
    sampling: str = setting(
        "frames", "score every frame, or one for each state", choices=("frames", "resample")
    )
    reduce: str = setting("max", "how a unit's trajectories combine", choices=("max", "logsum"))
    edge_weight: float = setting(
        1.0, "weight of the first and last states, against the middle", least=0.01, most=100
    )
    duration_weight: float = setting(5.0, "weight of log P(duration)", least=0, most=1e4)
    max_duration: int | None = setting(
        None, "most frames in a segment; by default from the data", least=8, most=256
    )
    contexts: bool = setting(True, "split phones by their neighbours where the data supports it")
    adaptive: bool = setting(True, "add speaker-adapted units, if there are several speakers")
    discriminative: int | None = setting(
        None, "family=stm: rounds of MMI; by default 3, or 0 for tied segments", least=0, most=100
    )
    segments: int | None = setting(
        None, "family=stm: Gaussian segments of a phone; by default by the corpus", least=1, most=5
    )
    epochs: float | None = setting(
        None,
        "passes that train a network, by default by the corpus; 0 is quick",
        least=0,
        most=1000,
    )
    transfer: bool | None = setting(
        None, "start the network from the English model's; by default with under 2 hours"
    )
    width: int = setting(256, "channels of the network", least=8, most=2048)
    perturb: float = setting(
        0.1, "also train on copies this much faster and slower, if under 3 hours", least=0, most=0.3
    )
    alphabet: int = setting(
        512, "most microphonemes, or codes of family=discrete", least=2, most=1024
    )
    variants: int = setting(
        8, "most templates, or microphoneme transcriptions, of a word", least=1, most=100
    )
    diphones: bool = setting(False, "family=microphoneme: transcribe diphones, not whole words")
    transition: int = setting(
        6, "family=diphone: most frames in a transition between two phones", least=2, most=24
    )
    triphones: str | None = setting(
        None, "family=diphone: phones with no steady part, such as 'L R W Y'"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.layer is not None and not self.encoder:
            raise InputError("layer= needs encoder=")
        for name in _NOT_FOR_ENCODERS if self.encoder else ():
            if (value := getattr(self, name)) and value != getattr(Training, name):
                raise InputError(f"{name}={value} cannot be used with encoder=")
        if self.transfer and (self.family != "stm" or self.segments == 1 or self.epochs == 0):
            cause = "transfer=true needs a network, so family=stm, and neither"
            raise InputError(f"{cause} segments=1 nor epochs=0")

    @property
    def whole_words(self) -> bool:
        """Whether the model learns each word from its recordings, and so needs no lexicon."""
        return self.family == "word" or (self.family == "microphoneme" and not self.diphones)
