"""N-gram models as plain dicts, from n-grams to log10 probabilities and back-off weights."""

import itertools
import math
import random

from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.lm.arpa import read_arpa
from segscore.models.context import EDGE, ContextRule, chain

SAID = {"w": ["a"], "x": ["ab", "aab"], "y": ["ba"], "z": ["ab"]}
LEXICON = Lexicon(
    {
        w: tuple(Pronunciation(tuple(p), -0.3 * i) for i, p in enumerate(ps))
        for w, ps in SAID.items()
    }
)
RULES = {
    "a": (ContextRule(chain([4]), left=frozenset("b")), ContextRule(chain([2], hold=True))),
    "b": (ContextRule(chain([5]), right=frozenset({EDGE})), ContextRule(chain([3]))),
}


def pruned_table(seed):
    """With missing prefixes and suffixes, and back-off weights far above zero."""
    rng, order = random.Random(seed), seed % 4 + 1
    return {
        ngram: (-rng.uniform(0.1, 2), rng.choice([0, rng.uniform(-1, 1.5)]) * (n < order))
        for n in range(1, order + 1)
        for ngram in itertools.product(["<s>", "</s>", *SAID], repeat=n)
        if n == 1 or rng.random() < 0.25
    }


def listed(lm):
    ngrams, table = {0: ()}, {}
    for parent in range(lm.levels[-2]):
        for node in range(lm.first[parent], lm.first[parent + 1]):
            ngrams[node] = (*ngrams[parent], lm.vocabulary[lm.words[node]])
            weights = (float(each[node]) / math.log(10) for each in (lm.log_probs, lm.backoffs))
            if not math.isnan(lm.log_probs[node]):
                table[ngrams[node]] = tuple(weights)
    return table


def written(tmp_path, table):
    """`table` maps an n-gram to its log10 probability and back-off weight."""
    orders = range(1, max(map(len, table)) + 1)
    lines = ["\\data\\", *(f"ngram {n}={sum(len(g) == n for g in table)}" for n in orders)]
    for n in orders:
        lines.append(f"\n\\{n}-grams:")
        lines += [
            f"{p}\t{' '.join(g)}" + f"\t{b}" * bool(b) for g, (p, b) in table.items() if len(g) == n
        ]
    (tmp_path / "lm").write_text("\n".join([*lines, "\n\\end\\\n"]))
    return read_arpa(tmp_path / "lm")


def direct_score(table, sentence):
    """The recursion that defines the format."""

    def log10(ngram):
        if ngram in table:
            return table[ngram][0]
        return table.get(ngram[:-1], (0, 0))[1] + log10(ngram[1:])

    words, order = ("<s>", *sentence, "</s>"), max(map(len, table))
    return math.log(10) * sum(log10(words[: i + 1][-order:]) for i in range(1, len(words)))
