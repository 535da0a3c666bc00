"""N-gram models as plain dicts, from n-grams to log10 probabilities and back-off weights."""

import math

from segscore.formats.arpa import read_arpa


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
