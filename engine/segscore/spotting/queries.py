"""Terms as a model hears them: each a choice of word strings, with a lexicon of those words."""

import hashlib
import itertools
import logging
from collections.abc import Sequence
from typing import NamedTuple

from segscore.errors import InputError, examples
from segscore.formats.text import excerpt
from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.models.acoustic import AcousticModel, Missing
from segscore.spotting.terms import Terms
from segscore.text.phones import is_arpabet, is_ipa, split_sounds
from segscore.text.transcripts import is_tag, tokenise
from segscore.vocabulary.base import Vocabulary
from segscore.vocabulary.spelt import are_phones

logger = logging.getLogger(__name__)

_MOST_STRINGS = 16  # of one phrase, by which it is preselected

Wording = tuple[str, ...]


class Queries(NamedTuple):
    """What is searched for."""

    wordings: dict[str, list[Wording]]  # of each term; none if the model cannot say it
    lexicon: Lexicon  # of those words
    missing: Missing  # each term that the model cannot say, and the words that stop it

    def digest(self) -> str:
        """Return a digest of the terms and how they are said, by which a run folder knows them."""
        described = ascii((self.wordings, self.lexicon.digest))
        return hashlib.sha256(described.encode()).hexdigest()

    def list_strings(self, term: str) -> list[tuple[str, ...]]:
        """List the phones of a term's likeliest pronunciations."""
        strings = []
        for wording in self.wordings[term]:
            ways = itertools.product(*(self.lexicon.entries[word] for word in wording))
            for way in itertools.islice(ways, _MOST_STRINGS):
                strings.append(tuple(phone for word in way for phone in word.phones))
        return strings


def make_queries(terms: Terms, model: AcousticModel, vocabulary: Vocabulary) -> Queries:
    """Look up, guess or spell the words of each term. A given pronunciation comes before those."""
    entries: dict[str, tuple[Pronunciation, ...]] = {}
    texts: list[tuple[str, str]] = []
    wordings: dict[str, list[Wording]] = {term: [] for term in terms.ways}
    ignored = []
    for term, ways in terms.ways.items():
        for said in ways:
            phones = _read_phones(said, model.phones)
            if phones and model.tokens and not are_phones(model.tokens):
                ignored.append(term)
                texts.append((term, term))
            elif phones:
                name = f"{term}\t{said}"  # unlike any word
                entries[name] = _fit_phones(term, phones, model, terms)
                wordings[term].append((name,))
            else:
                texts.append((term, said or term))
    if ignored:
        message = "the model spells words, so it has no use for the phones of %s"
        logger.warning(message, examples(dict.fromkeys(ignored)))

    lexicon = vocabulary.say_texts([text for _, text in texts]) if texts else Lexicon({})
    missing = Missing()
    for term, text in texts:
        words = [word for word in tokenise(text, lexicon) if not is_tag(word)]
        if lacking := tuple(word for word in words if word not in lexicon.entries):
            missing[term] = lacking
        elif words:
            entries |= {word: lexicon.entries[word] for word in words}
            wordings[term].append(tuple(words))
    missing = {term: missing.get(term, (term,)) for term, own in wordings.items() if not own}
    if len(missing) == len(wordings):
        cause = f"the model can say none of the terms, such as {examples(missing)}"
        raise InputError(f"{cause}. Write how each sounds after it, with a tab between", terms.path)
    if missing:
        logger.warning("the model cannot say these terms: %s", examples(missing))
    return Queries(wordings, Lexicon(entries), missing)


def _read_phones(said: str, known: Sequence[str]) -> tuple[str, ...]:
    """Return the phones of a given pronunciation, or nothing if it is written as words."""
    fields = said.strip("/[]").split()
    if is_ipa(fields) or said.startswith(("/", "[")):
        return tuple(fields if len(fields) > 1 else split_sounds("".join(fields)))
    is_own = set(fields) <= set(known) or (said.isupper() and is_arpabet(fields))
    return tuple(fields) if is_own and len(fields) > 1 else ()


def _fit_phones(
    term: str, phones: tuple[str, ...], model: AcousticModel, terms: Terms
) -> tuple[Pronunciation, ...]:
    fitted, missing = model.fit_lexicon(Lexicon({term: (Pronunciation(phones),)}))
    if not fitted.entries:
        cause = f"the model lacks the phones {examples(missing[term])} of {excerpt(term)}"
        raise InputError(f"{cause}. It has {examples(model.phones)}", terms.path)
    return fitted.entries[term]
