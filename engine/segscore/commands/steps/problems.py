"""The checks behind `segscore check`. Each input is read as the job would, but to its end."""

import contextlib
import logging
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, cast

from segscore.audio.reading import audio_blocks
from segscore.commands.steps import ctc_words, inputs, lexicons
from segscore.commands.steps.distance_runs import load_distances
from segscore.commands.steps.guessing import JobWords
from segscore.commands.steps.language import read_language, sayable_words
from segscore.commands.steps.measuring import open_vocabulary
from segscore.corpora.layouts import read_corpus
from segscore.decoding.decoder import Decoder
from segscore.decoding.speakers import SpeakerAdapter
from segscore.distance.acoustic import number_spoken_words
from segscore.errors import InputError, examples
from segscore.features.extraction import require_kind
from segscore.features.pipeline import default_rate, resolve_front_end
from segscore.features.pretrained import open_pretrained
from segscore.formats.costs import read_costs
from segscore.formats.matrices import read_features
from segscore.kernels.backends import thread_map
from segscore.kernels.machine import Machine
from segscore.lexicons.lexicon import Lexicon, Pronunciation, read_lexicon
from segscore.models.ctc import CtcModel
from segscore.models.model import Model
from segscore.records.utterances import Utterance
from segscore.report.run_files import open_run
from segscore.runtime.options.commands import COMMANDS
from segscore.runtime.options.config import Config, configure
from segscore.runtime.runs import Metrics
from segscore.settings.features import FeatureSettings
from segscore.settings.jobs import Language, Sharding
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.search import Decoding
from segscore.settings.training import Training
from segscore.text.transcripts import is_tag, tokenise
from segscore.training.adaptation import require_adaptable

SEVERITIES = ("error", "warning", "note")
_MOST_PHONES_A_SECOND = 33  # three frames each; fast speech has 15
_ON_HOST = Runtime(device="cpu")


class Problem(NamedTuple):
    """An error stops the job. A warning loses or spoils utterances. A note does neither."""

    severity: str
    kind: str
    detail: str


class _Problems(logging.Handler):
    """A list of problems, to which whatever a reader raises or logs is added."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.found: list[Problem] = []
        self._logged: list[tuple[str, str]] = []

    def add(self, severity: str, kind: str, detail: object) -> None:
        self.found.append(Problem(severity, kind, str(detail)))

    def emit(self, record: logging.LogRecord) -> None:
        self._logged.append(("warning" if hasattr(record, "loss") else "note", record.getMessage()))

    @contextlib.contextmanager
    def reading(self, kind: str) -> Iterator[list[InputError]]:
        """Gives a list for readers that can go on after a bad line."""
        logger, errors = logging.getLogger("segscore"), list[InputError]()
        before = logger.handlers, logger.propagate
        logger.handlers, logger.propagate = [self], False
        try:
            yield errors
        except InputError as error:
            errors.append(error)
        finally:
            logger.handlers, logger.propagate = before
        self.found += [Problem("error", kind, str(error)) for error in errors]
        self.found += [Problem(severity, kind, text) for severity, text in sorted(self._logged)]
        self._logged.clear()


def find_problems(config: Config) -> tuple[list[Problem], Metrics]:
    """The problems, gravest first, and the size of the corpus."""
    problems = _Problems()
    for group in dict.fromkeys(key.group for key in config.command.keys.values()):
        with problems.reading("keys"):
            config.pick(group)
    if problems.found:
        return problems.found, {}
    with problems.reading("device"):
        inputs.require_runtime(config.pick(Runtime), config.pick(Sharding))
    with problems.reading("cluster"):
        if config["cluster"] == "slurm":
            from segscore.runtime.slurm import Slurm  # it needs an extra

            Slurm(config["sbatch"], config.pick(Runtime), Path())
    if config["tokens"] or inputs.is_network(config["model"]):
        facts = _check_ctc_job(config, problems)
    else:
        facts = _check_job(config, problems)
    _check_other_files(config, problems)
    kinds = list(dict.fromkeys(problem.kind for problem in problems.found))
    firsts = {(p.severity, p.detail): p for p in reversed(problems.found)}  # a file is read twice
    found = [p for p in problems.found if firsts[p.severity, p.detail] is p]
    return sorted(found, key=lambda p: (SEVERITIES.index(p.severity), kinds.index(p.kind))), facts


def _check_job(config: Config, problems: _Problems) -> Metrics:
    reading, language = config.pick(Reading), config.pick(Language)
    training = config["model"] is None and (not language.given or bool(config["test"]))
    model = None
    facts: Metrics = {}
    with problems.reading("model"):
        if config["model"]:
            model = cast(Model, inputs.open_search_model(config))
        elif config["init"]:
            require_adaptable(model := inputs.open_model(config["init"]), config.pick(Training))
        elif config["encoder"]:
            open_pretrained(config["encoder"], encoder=True)
    if model and config["model"]:
        _check_search_keys(model, config, problems)
    spoken, missing = _job_words(config, "lexicon", model, problems)
    heard = spoken
    if config["test_lexicon"]:
        heard, _ = _job_words(config, "test_lexicon", model, problems)
    sayable = None
    with problems.reading("language model" if language.lm or language.lm_text else "grammar"):
        source = read_language(config) if language.given else None
        sayable = sayable_words(source, config, heard)
    if training and config["test"]:
        with problems.reading("test"):
            read_language(config)
    front_end = model.front_end.settings if model else config.pick(Training)
    for key, words in (("test", heard), ("corpus", spoken)):
        if not config[key]:
            continue
        utterances = []
        with problems.reading(key) as errors:
            utterances = read_corpus(config[key], reading, errors)
        decoded = key == "test" or (bool(language.given) and not training)
        gravity = "error" if training and not decoded else "warning"  # only training refuses
        facts, seconds = _check_audio(utterances, front_end, config, problems, gravity, bool(model))
        if seconds and training and not (model or decoded or config["encoder"]):
            with problems.reading("keys"):
                resolve_front_end(front_end, utterances, reading)
        if not decoded:
            _check_transcribed(utterances, problems)
        if words:
            lexicon, used = words.lexicon, utterances
            with problems.reading(key):
                if not decoded and not (training and config.pick(Training).whole_words):
                    phones = model.phones if model else lexicon.phones
                    used, lexicon = words.with_transcripts(utterances, phones, training)
            if sayable and decoded:
                lexicon = Lexicon(dict.fromkeys(sayable, ()) | lexicon.entries)
            counts = _word_counts(used, lexicon, {} if decoded else seconds, problems)
            if counts and not any(word in lexicon.entries for word in counts):
                problems.add(gravity, "lexicon", "it has none of the transcripts' words")
            _check_words(counts, lexicon, missing, sayable if decoded else None, problems)
            if training and counts and not decoded:
                _check_units(counts, lexicon, problems)
    guesses = (heard.guesses if heard else {}) | (spoken.guesses if spoken else {})
    for word, variants in sorted(guesses.items()):
        problems.add("note", "guessed word", f"{word}: {' '.join(variants[0].phones)}")
    return facts


def _check_ctc_job(config: Config, problems: _Problems) -> Metrics:
    model, utterances = None, []
    with problems.reading("corpus") as errors:
        if config["corpus"]:
            utterances = read_corpus(config["corpus"], config.pick(Reading), errors)
    with problems.reading("model"):
        model = inputs.open_search_model(config)
    if not isinstance(model, CtcModel):
        return {}
    _check_search_keys(model, config, problems)
    with problems.reading("words"):
        source = read_language(config, optional=True)
        lexicon, missing = ctc_words.job_lexicon(model, config, source, utterances)
        ctc_words.job_graph(model, config, source, lexicon)
        lexicon = ctc_words.with_numerals(model, lexicon, utterances)
        counts = _word_counts(utterances, lexicon, {}, problems)
        _check_words(counts, lexicon, missing, None, problems)
    return _check_audio(utterances, model.front_end.settings, config, problems, "warning", True)[0]


def _check_search_keys(model: Model | CtcModel, config: Config, problems: _Problems) -> None:
    """Whether the model can do what they ask, which the search's own parts know."""
    if config["adapt"]:
        with problems.reading("keys"):
            SpeakerAdapter(model, Machine(_ON_HOST))
    if config["stride"] or config["preselect"]:
        with problems.reading("keys"):
            word = Lexicon({"word": (Pronunciation(tuple(model.context.phones[-1:])),)})
            Decoder(model, word, None, config.pick(Decoding), Machine(_ON_HOST))


def _job_words(
    config: Config, key: str, model: Model | None, problems: _Problems
) -> tuple[JobWords | None, lexicons.Missing]:
    words, lacking = JobWords(config), lexicons.Missing()
    if config["extra_lexicon"]:
        extra, lacking = _lexicon(config, "extra_lexicon", model, problems, words)
        words.extra = extra or words.extra
    lexicon, missing = _lexicon(config, key, model, problems, words)
    if lexicon and model:
        lexicons.use_with_model(words, lexicon, model, config)
    elif lexicon:
        words.use(lexicon)
    return words if lexicon else None, missing | lacking


def _lexicon(
    config: Config, key: str, model: Model | None, problems: _Problems, words: JobWords
) -> tuple[Lexicon | None, lexicons.Missing]:
    if (given := config[key]) is None and (model is None or model.lexicon.entries):
        return model.lexicon if model else None, {}
    with problems.reading(key) as errors:
        given = given or lexicons.default_lexicon()
        lexicon = lexicons.listed_words(given, model, config.pick(Reading), None, words) or given
        if isinstance(lexicon, Path):
            lexicon = read_lexicon(lexicon, config["encoding"], errors, dialect=config["dialect"])
        if not lexicon.entries:
            return None, {}
        if model is None:
            return lexicon.in_units(config["units"], errors), {}
        return lexicons.fit_lexicon(model, lexicon, config.pick(Reading))
    return None, {}


def _check_audio(
    utterances: Sequence[Utterance],
    front_end: FeatureSettings,
    config: Config,
    problems: _Problems,
    gravity: str,
    settled: bool,
) -> tuple[Metrics, dict[str, float]]:
    """The corpus's size, and each usable utterance's. A model's front end is `settled`."""
    reading = config.pick(Reading)

    def measure(utterance: Utterance) -> tuple[float, int, int] | InputError:
        """Seconds, sample rate and features in a frame; 0 for the one that does not apply."""
        try:
            if settled and not utterance.problem:
                require_kind(utterance, audio=bool(front_end.sample_rate))
            if utterance.has_features:
                frames, width = read_features(utterance).shape
                if settled and width != front_end.cepstra:
                    cause = f"it has {width} columns, but the model takes {front_end.cepstra}"
                    raise InputError(cause, utterance.source)
                return frames * front_end.shift_ms / 1000, 0, width
            blocks = [(len(samples), rate) for samples, rate in audio_blocks(utterance, reading)]
        except InputError as error:
            return error
        seconds = sum(length / rate for length, rate in blocks)
        if seconds < front_end.frame_ms / 1000:
            return InputError("the audio is shorter than one frame", utterance.source)
        return seconds, blocks[0][1], 0

    usable, lengths = [], {}
    with problems.reading("audio"):
        if config["adapt"]:
            inputs.warn_of_lone_utterances(utterances)
        measured = thread_map(measure, utterances, config["threads"])
        for utterance, outcome in zip(utterances, measured, strict=True):
            if isinstance(outcome, InputError):
                problems.add("warning", "unusable audio", f"{utterance.id}: {outcome}")
            else:
                usable.append(outcome)
                lengths[utterance.id] = outcome[0]
    if utterances and not usable:
        problems.add(gravity, "corpus", "no utterance has usable audio")
    rates = Counter(rate for _, rate, _ in usable if rate)
    wanted = front_end.sample_rate or default_rate(max(rates, key=rates.__getitem__, default=0))
    for rate in sorted(rate for rate in rates if rate < wanted):
        norm = f"model's {wanted} Hz" if front_end.sample_rate else f"{wanted} Hz of the others"
        detail = f"{rates[rate]} utterances are at {rate} Hz, below the {norm}"
        problems.add("warning", "low bandwidth", detail)
    if len(widths := Counter(width for _, _, width in usable)) > 1:
        kinds = (f"{n} have {f'{w} features' if w else 'audio'}" for w, n in widths.most_common())
        problems.add("warning", "mixed features", f"of the utterances, {' and '.join(kinds)}")
    facts = {
        "utterances": len(utterances),
        "speakers": len({utterance.speaker for utterance in utterances} - {None}),
        "audio_seconds": round(sum(seconds for seconds, _, _ in usable), 3),
    }
    return facts, lengths


def _check_transcribed(utterances: Sequence[Utterance], problems: _Problems) -> None:
    lacking = [utterance.id for utterance in utterances if utterance.text is None]
    if lacking and len(lacking) == len(utterances):
        detail = "there are no transcripts, which every job needs except decode. "
        detail += inputs.WHERE_TRANSCRIPTS_ARE
        problems.add("error", "corpus", detail)
    else:
        for name in lacking:
            problems.add("warning", "no transcript", name)
    for utterance in filter(inputs.has_empty_text, utterances):
        problems.add("warning", "no transcript", f"{utterance.id}: {inputs.EMPTY}")


def _word_counts(
    utterances: Sequence[Utterance], lexicon: Lexicon, seconds: dict[str, float], found: _Problems
) -> Counter[str]:
    """It also finds the transcripts that nobody could say in their audio's `seconds`."""
    counts = Counter[str]()
    for utterance in utterances:
        counts.update(words := tokenise(utterance.text or "", lexicon))
        ways = (lexicon.entries.get(word, ()) for word in words)
        phones = sum(min((len(way.phones) for way in own), default=1) for own in ways)
        if phones > _MOST_PHONES_A_SECOND * (length := seconds.get(utterance.id, math.inf)):
            detail = f"{utterance.id}: {length:.2f} s is too short for its {len(words)} words"
            found.add("warning", "transcript too long", detail)
    return counts


def _check_words(
    counts: Counter[str],
    lexicon: Lexicon,
    missing: lexicons.Missing,
    sayable: set[str] | None,
    problems: _Problems,
) -> None:
    allowed = sayable or lexicon.entries
    unusable = Lexicon(dict.fromkeys(missing, ()))
    for word, count in counts.most_common():
        if word in lexicon.entries:
            if word not in allowed:
                problems.add("note", "word outside the LM or grammar", f"{word} ({count})")
        elif spelling := unusable.find(word):
            detail = f"{word} ({count}): {' '.join(missing[spelling])}"
            problems.add("warning", "word with units that the model lacks", detail)
        elif is_tag(word):
            problems.add("note", "tag, taken for a noise", f"{word} ({count})")
        else:
            problems.add("warning", "unknown word", f"{word} ({count})")


def _check_units(counts: Counter[str], lexicon: Lexicon, problems: _Problems) -> None:
    lexicon = lexicon.without_stress()
    heard = Lexicon({word: lexicon.entries[word] for word in counts if word in lexicon.entries})
    for unit in sorted(set(lexicon.phones) - set(heard.phones)):
        users = (
            w for w, ways in lexicon.entries.items() if any(unit in way.phones for way in ways)
        )
        problems.add("note", "unit with no examples", f"{unit}: in {examples(users, 4)}")


def _check_other_files(config: Config, problems: _Problems) -> None:
    readers: dict[str, Callable[[Path], object]] = {
        "costs": lambda path: read_costs(path, config["encoding"]),
        "distances": load_distances,
        "run": open_run,
    }
    for key, read in readers.items():
        if config[key]:
            with problems.reading(key):
                read(config[key])
    # This reads the lexicon and the model again, whose own errors are listed already.
    failed = any(problem.severity == "error" for problem in problems.found)
    measured = config["model"] or config["lexicon"]
    if not failed and (config["queries"] or config["method"] or (config["costs"] and measured)):
        with problems.reading("queries" if config["queries"] else "distance"):
            own = config.command.keys  # some have other defaults here
            keys = {k: config[k] for k in COMMANDS["distance"].keys if config[k] != own[k].default}
            vocabulary = open_vocabulary(configure("distance", **keys))
            for name, reason in number_spoken_words(vocabulary.utterances, vocabulary.lexicon)[1]:
                problems.add("warning", "not one word", f"{name}: {reason}")
