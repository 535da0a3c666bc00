"""A lexicon that has every single word, for tests of grammars alone."""

from segscore.lexicons.lexicon import Lexicon


class _EveryWord(dict):
    def __contains__(self, word):
        return " " not in word and "_" not in word


EVERY_WORD = Lexicon(_EveryWord())
