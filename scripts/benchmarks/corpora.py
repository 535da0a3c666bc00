"""The default recipe on digits and on Mandarin, and preselection.

scripts/benchmark corpora [parts=fsdd,aishell,hsk] [device=cuda]
"""

import functools

from harness import DATA, medians, options, table

import segscore


def fsdd(device: str) -> list[list[str]]:
    lexicon = DATA / "cmudict/cmudict.dict"
    model = segscore.train(DATA / "fsdd/train", lexicon, vocabulary="heard", device=device)
    metrics = segscore.decode(model, DATA / "fsdd/test", isolated=True, device=device).metrics
    return [["`fsdd` test", f"{metrics['top_1']:.1%} right"]]


def aishell(device: str) -> list[list[str]]:
    folder = DATA / "aishell"
    model = segscore.train(
        folder / "train", folder / "lexicon.pinyin", units="pinyin", device=device
    )
    run = segscore.decode(model, folder / "test", grammar=folder / "test/loop.gram", device=device)
    return [["`aishell` test, `loop.gram`", f"{run.metrics['wer']:.1%} WER"]]


def hsk(device: str) -> list[list[str]]:
    folder = DATA / "hsk"
    model = segscore.train(
        folder / "train", folder / "lexicon.pinyin", units="pinyin", device=device
    )
    decode = functools.partial(
        segscore.decode, model, folder / "test", isolated=True, device=device, threads=1
    )
    small = decode(lexicon=folder / "lexicon-910.pinyin").metrics
    full, short = decode().metrics, decode(preselect=0.1).metrics
    without, preselected = medians(decode, lambda: decode(preselect=0.1), repeats=5)
    size = f"{short['shortlist_size']:.0f} of {short['vocabulary']} words"
    return [
        [
            "`hsk` test, 910 words",
            f"{small['top_1']:.1%} right, {small['top_10']:.2%} in the best 10",
        ],
        ["`hsk` test, all words", f"{full['top_1']:.1%} right"],
        [
            "the same, `preselect=0.1`",
            f"{short['top_1']:.1%} right; {size} hold the right one {short['shortlist_recall']:.1%}"
            f" of the time; {without / preselected:.2f}× as fast, files to text",
        ],
    ]


if __name__ == "__main__":
    given, parts = options(__doc__, parts="fsdd,aishell,hsk"), (fsdd, aishell, hsk)
    chosen = [part for part in parts if part.__name__ in given["parts"].split(",")]
    table(["what", "segscore"], [row for part in chosen for row in part(given["device"])])
