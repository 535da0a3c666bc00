"""Where and how a job computes, and how it reads its inputs."""

from dataclasses import dataclass

from segscore.settings.fields import Settings, setting

BACKENDS = ("auto", "torch", "numba", "triton")
DIALECTS = ("plain", "lexiconp", "mfa")


@dataclass(frozen=True, kw_only=True)
class Runtime(Settings):
    """Resources. None of these changes a result beyond float32 rounding between back ends."""

    device: str = setting("auto", "auto, cpu, cuda or cuda:N")
    backend: str = setting("auto", "kernels to use; auto picks by device", choices=BACKENDS)
    threads: int = setting(0, "CPU threads; 0 uses every available core", least=0)
    batch_size: int = setting(0, "most utterances in a batch; 0 sizes it from memory", least=0)
    memory_mb: int = setting(
        0, "megabytes for one search; 0 is 512, or half of what a GPU has free", least=0
    )
    progress: bool = setting(True, "draw progress bars when standard error is a terminal")


@dataclass(frozen=True, kw_only=True)
class Reading(Settings):
    """What input files cannot say about themselves."""

    encoding: str | None = setting(None, "code page of text files that are not Unicode, e.g. gbk")
    channel: int | None = setting(None, "audio channel, from 0; by default the mean", least=0)
    track: int | None = setting(
        None, "sound track of a video, from 0; by default the main one", least=0
    )
    tiers: str | None = setting(None, "TextGrid or ELAN tiers that are speech, e.g. 'Ann,tx@*'")
    allow_pipes: bool = setting(False, "run wav.scp entries that are shell commands")
    dialect: str | None = setting(
        None, "of a lexicon whose numbers could be phones or probabilities", choices=DIALECTS
    )
