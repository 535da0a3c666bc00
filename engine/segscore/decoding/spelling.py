"""Words that a CTC search spelt out, token by token, because no list has them."""

from collections.abc import Iterable, Sequence

from segscore.decoding.parses import Said
from segscore.lexicons.lexicon import Lexicon
from segscore.lexicons.tokens import token_text
from segscore.lm.ngrams import UNKNOWN
from segscore.models.context import ANY_TOKENS

TOKEN = " "  # begins the name of a spelt token among the words of a lattice; no word does


class Speller:
    """A spelt word is written as the lexicon has it, or else in the case of all its words."""

    def __init__(self, lexicon: Lexicon, words: Iterable[str]) -> None:
        self._lexicon = lexicon
        text = "".join(word for word in words if word[0] not in "<[" + TOKEN)
        self._cased = str.lower if text.islower() else str.upper if text.isupper() else str

    def word(self, tokens: Iterable[str]) -> str:
        text = token_text(tokens)
        return self._lexicon.find(text) or self._cased(text)

    def respell(self, said: Said) -> Said:
        if said.pronunciation != ANY_TOKENS:
            return said
        word = self.word(token.symbol for token in said.phones)
        return said._replace(word=said.word._replace(symbol=word))

    def sentence(self, names: Sequence[str]) -> tuple[str, ...]:
        words, tokens = [], []
        for name in names:
            if name.startswith(TOKEN):
                tokens.append(name[1:])
            else:
                words.append(self.word(tokens) if name == UNKNOWN else name)
                tokens = []
        return tuple(words)
