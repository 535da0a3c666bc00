"""The inputs of any job, opened in the job's own order, going on after each problem."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

from segscore.assessment.assessor import Assessor, require_scores
from segscore.assessment.ratings import read_rated_rows, read_ratings
from segscore.assessment.storage import load_fit
from segscore.checking.audio import check_audio
from segscore.checking.problems import ProblemList
from segscore.checking.words import check_transcribed, check_units, check_words, count_words
from segscore.corpora.layouts import read_corpus
from segscore.corpora.transcribed import warn_of_lone_utterances
from segscore.decoding.decoder import Decoder
from segscore.distance.acoustic import number_spoken_words
from segscore.distance.comparison import Comparison
from segscore.distance.runs import load_distances
from segscore.errors import InputError
from segscore.features.pipeline import resolve_front_end
from segscore.features.pretrained import open_pretrained
from segscore.formats.costs import read_costs
from segscore.kernels.machine import Machine
from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.models.acoustic import AcousticModel
from segscore.models.loading import open_acoustic_model, open_trained_model
from segscore.recognition.retiming import choose_timing_model
from segscore.recognition.word_classes import locate_table, read_classes
from segscore.records.utterances import Utterance
from segscore.report.run_files import open_run
from segscore.runtime.devices import require_runtime
from segscore.runtime.options.commands import COMMANDS
from segscore.runtime.options.config import Config, configure
from segscore.runtime.runs import Metrics
from segscore.settings.assessment import NEW_FIT, NO_FIT
from segscore.settings.distances import Measuring, Weighing
from segscore.settings.jobs import (
    Language,
    Network,
    OpenVocabulary,
    Pronouncing,
    SavedScores,
    Sharding,
)
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.search import Decoding
from segscore.settings.training import Training
from segscore.spotting.queries import make_queries
from segscore.spotting.terms import open_terms
from segscore.training.adaptation import require_adaptable
from segscore.vocabulary.base import Vocabulary, WordSources
from segscore.vocabulary.guessing import Guesser
from segscore.vocabulary.language import LanguageSource
from segscore.vocabulary.lexicon_files import LexiconReader, open_lexicon
from segscore.vocabulary.opening import open_vocabulary
from segscore.vocabulary.pronounced import PronouncedVocabulary


class JobCheck:
    """It takes the whole config, since the keys themselves are among the things that it checks."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self.problems = ProblemList()
        self.facts: Metrics = {}  # the size of the corpus

    def run(self) -> None:
        config, problems = self._config, self.problems
        for group in dict.fromkeys(key.group for key in config.command.keys.values()):
            with problems.catch("keys"):
                config.pick(group)
        if problems.found:
            return
        self._reading = config.pick(Reading)
        self._decoding = bool(config.pick(Language).given or config["terms"])
        searching = config["model"] or config["tokens"]
        self._training = not searching and (not self._decoding or bool(config["test"]))
        self._check_machine()
        corpus = self._list_corpus("corpus")
        self._model = self._open_model(corpus)
        spoken = self._open_words("lexicon")
        heard = self._open_words("test_lexicon") if config["test_lexicon"] else spoken
        sayable = self._check_language(heard)
        self._check_classes(heard)
        self._check_terms(spoken)
        self._check_assessment(corpus)
        if config["test"]:
            self._check_corpus("test", self._list_corpus("test"), heard, sayable)
        if config["corpus"]:
            self._check_corpus("corpus", corpus, spoken, sayable)
        guesses = (heard.guesses if heard else {}) | (spoken.guesses if spoken else {})
        for word, variants in sorted(guesses.items()):
            problems.add("note", "guessed word", f"{word}: {' '.join(variants[0].phones)}")
        self._check_other_files()

    def _check_machine(self) -> None:
        config = self._config
        with self.problems.catch("device"):
            require_runtime(config.pick(Runtime), config.pick(Sharding))
        with self.problems.catch("cluster"):
            if config["cluster"] == "slurm":
                from segscore.runtime.slurm import Slurm  # it needs an extra

                Slurm(config["sbatch"], config.pick(Runtime), Path())

    def _list_corpus(self, key: str) -> list[Utterance]:
        with self.problems.catch(key) as errors:
            if self._config[key]:
                return read_corpus(self._config[key], self._reading, errors)
        return []

    def _open_model(self, corpus: list[Utterance]) -> AcousticModel | None:
        config = self._config
        with self.problems.catch("model"):
            if config["model"] or config["tokens"]:
                saved = config.pick(SavedScores)
                model = open_acoustic_model(
                    config["model"], saved, self._reading.encoding, corpus, config.pick(Network)
                )
                self._check_search_keys(model)
                return model
            if config["init"]:
                init = open_trained_model(config["init"])
                require_adaptable(init, config.pick(Training))
                return init
            if config["encoder"]:
                open_pretrained(config["encoder"], encoder=True)
        return None

    def _check_search_keys(self, model: AcousticModel) -> None:
        """Ask the search's own parts whether the model can do what the keys ask."""
        config = self._config
        if config["adapt"]:
            with self.problems.catch("keys"):
                model.prepare_adaptation()
        with self.problems.catch("times"):
            if config["times"]:
                choose_timing_model(config["times"], model)
        if config["stride"] or config["preselect"]:
            with self.problems.catch("keys"):
                word = Lexicon({"word": (Pronunciation(model.phones[-1:]),)})
                Decoder(model, word, None, config.pick(Decoding), Machine(Runtime(device="cpu")))

    def _open_words(self, key: str) -> Vocabulary | None:
        config, model = self._config, self._model
        lexicon, pronouncing = config[key], config.pick(Pronouncing)
        if not (model and model.tokens):  # whose lists may be in forms that no lexicon has
            extra = self._list_bad_lines("extra_lexicon")
            pronouncing = dataclasses.replace(pronouncing, extra_lexicon=extra)  # type: ignore[arg-type]
            lexicon = self._list_bad_lines(key)
            if lexicon is None and (config[key] or not model):
                return None
        sources = WordSources(lexicon, pronouncing, self._reading, config["cache"])
        with self.problems.catch(key):
            if model:
                return open_vocabulary(model, sources, config.pick(OpenVocabulary))
            return PronouncedVocabulary(None, sources)
        return None

    def _list_bad_lines(self, key: str) -> Path | Lexicon | None:
        """Return a lexicon without its bad lines, a list's path, or None if it is of no use."""
        config, source = self._config, self._config[key]
        alphabet = self._model.alphabet if self._model else None
        guesser = Guesser(config["guess"], config["cache"], alphabet)
        files = LexiconReader(self._model, self._reading, guesser, config["cache"])
        with self.problems.catch(key) as errors:
            if source is None or files.read_list(source):
                return source
            lexicon = open_lexicon(source, self._reading, errors)
            if lexicon.entries:
                return lexicon if self._model else lexicon.convert_units(config["units"], errors)
        return None

    def _check_language(self, words: Vocabulary | None) -> set[str] | None:
        """Return the words that may be said, or None for all."""
        settings = self._config.pick(Language)
        tested = self._training and self._config["test"]
        kind = "language model" if settings.lm or settings.lm_text else "grammar"
        with self.problems.catch(kind if settings.given else "test"):
            self._config.pick(Decoding).require_search(settings.isolated)
            language = LanguageSource(settings, self._reading.encoding)
            if tested:
                language.require_some()
            if words and settings.given:
                words.require_language(language)
                return words.list_sayable(language)
            if language.lm:
                language.lm.validate()
        return None

    def _check_classes(self, words: Vocabulary | None) -> None:
        with self.problems.catch("classes"):
            if words and self._config["classes"]:
                table = locate_table(self._config["classes"])
                read_classes(table, words.lexicon, self._reading.encoding)

    def _check_terms(self, words: Vocabulary | None) -> None:
        with self.problems.catch("terms"):
            if self._config["terms"]:
                terms = open_terms(self._config["terms"], self._reading.encoding)
                if self._model and words:
                    make_queries(terms, self._model, words)

    def _check_assessment(self, corpus: list[Utterance]) -> None:
        config, encoding = self._config, self._reading.encoding
        fit, scores = config["fit"], config["scores"]
        with self.problems.catch("scores"):
            require_scores(fit, scores)
            if scores and corpus:
                read_ratings(scores, [utterance.id for utterance in corpus], encoding)
            elif scores:
                read_rated_rows(scores, encoding)
        with self.problems.catch("fit"):
            if (fit or scores) and self._model and not self._training:
                Assessor.open_for_job(config.values, corpus)
            elif fit not in (None, NEW_FIT, NO_FIT):
                load_fit(fit)

    def _check_corpus(
        self,
        key: str,
        utterances: list[Utterance],
        words: Vocabulary | None,
        sayable: set[str] | None,
    ) -> None:
        config, model, problems = self._config, self._model, self.problems
        trained_on = self._training and key == "corpus"
        decoded = not trained_on and (key == "test" or self._decoding)
        severity = "error" if trained_on else "warning"  # only training refuses
        front_end = model.front_end.settings if model else config.pick(Training)
        if config["adapt"]:
            with problems.catch("audio"):
                warn_of_lone_utterances(utterances)
        seconds = check_audio(
            utterances, front_end, bool(model), self._reading, config["threads"], problems
        )
        if utterances and not seconds:
            problems.add(severity, "corpus", "no utterance has usable audio")
        self.facts = {
            "utterances": len(utterances),
            "speakers": len({utterance.speaker for utterance in utterances} - {None}),
            "audio_seconds": round(sum(seconds.values()), 3),
        }
        if seconds and trained_on and not (model or config["encoder"]):
            with problems.catch("keys"):
                resolve_front_end(front_end, utterances, self._reading)
        spells = bool(model and model.tokens)  # so it can decode with no language at all
        if not (decoded or spells):
            check_transcribed(utterances, problems)
        if not words:
            if trained_on and not (config["lexicon"] or config["init"]):
                self._check_letters(utterances)
            return

        lexicon = words.lexicon
        with problems.catch(key):
            if trained_on and isinstance(words, PronouncedVocabulary):
                if not config.pick(Training).whole_words:
                    utterances, lexicon = words.read_for_training(
                        utterances, config["transcripts"], config.pick(Training)
                    )
            elif spells or not decoded:
                utterances, lexicon = words.read_transcripts(utterances, config["transcripts"])
        if sayable and decoded:
            lexicon = Lexicon(dict.fromkeys(sayable, ()) | lexicon.entries)
        counts = count_words(utterances, lexicon, {} if decoded or spells else seconds, problems)
        if counts and not any(word in lexicon.entries for word in counts):
            problems.add(severity, "lexicon", "it has none of the transcripts' words")
        check_words(counts, lexicon, words.missing, sayable if decoded else None, problems)
        if trained_on and counts:
            check_units(counts, lexicon, problems)

    def _check_letters(self, utterances: list[Utterance]) -> None:
        """Say what `train` would make of the corpus, though it may be meant for another job."""
        config, settings = self._config, self._config.pick(Training)
        if settings.whole_words or not any(utterance.text for utterance in utterances):
            return
        words = PronouncedVocabulary(None, WordSources(None, Pronouncing(), self._reading))
        try:
            words.read_for_training(utterances, config["transcripts"], settings)
        except InputError as error:
            asked = settings.digraphs or settings.tones
            self.problems.add("error" if asked else "note", "no lexicon", f"to train: {error}")

    def _check_other_files(self) -> None:
        config, problems = self._config, self.problems
        readers: dict[str, Callable[[Path], object]] = {
            "costs": lambda path: read_costs(path, config["encoding"]),
            "distances": load_distances,
            "run": open_run,
        }
        for key, read in readers.items():
            if config[key]:
                with problems.catch(key):
                    read(config[key])
        # This reads the lexicon and the model again, whose own errors are listed already.
        failed = any(problem.severity == "error" for problem in problems.found)
        has_words = config["model"] or config["lexicon"]
        if failed or not (config["queries"] or config["method"] or (config["costs"] and has_words)):
            return
        with problems.catch("queries" if config["queries"] else "distance"):
            own = config.command.keys  # some have other defaults here
            keys = {k: config[k] for k in COMMANDS["distance"].keys if config[k] != own[k].default}
            job = configure("distance", **keys)
            compared = Comparison(
                job.pick(Measuring),
                job.pick(Pronouncing),
                self._reading,
                job["cache"],
                job["queries"],
                job.pick(Weighing),
            )
            for name, reason in number_spoken_words(compared.utterances, compared.lexicon)[1]:
                problems.add("warning", "not one word", f"{name}: {reason}")
