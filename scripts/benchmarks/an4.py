"""Training and decoding on AN4, beside pocketsphinx with a model trained on the same speech.

    scripts/benchmark an4 [parts=accuracy,speed,process,cores] [model=FOLDER] [device=cuda]

Without `model`, it trains one on one core and reports the time.
"""

import functools
import itertools
from collections.abc import Iterable

import numpy as np
import sphinx_peer
from harness import DATA, SHARED, command, in_turns, options, process, ratio, scratch, table

import segscore
from segscore.decoding.error_rates import ErrorRates, align_words, is_error

AN4, PEER = DATA / "an4", SHARED / "peers/an4-sphinx"
LM, LEXICON = AN4 / "etc/an4.lm", AN4 / "etc/an4.dic"


def area_under_roc(results: Iterable[segscore.Result], references: dict[str, str]) -> float:
    """The chance that a right word is surer than a wrong one; ties count half."""
    right, wrong = [], []
    for result in results:
        pairs = align_words(references[result.id].split(), result.text.split())
        for word, pair in zip(result.words, (p for p in pairs if p[1] is not None), strict=True):
            (wrong if is_error(pair) else right).append(word.confidence)
    return float((1 + np.sign(np.subtract.outer(right, wrong)).mean()) / 2)


def main() -> None:
    given = options(__doc__, parts="accuracy,speed,process,cores", model="")
    parts, device, rows = given["parts"].split(","), given["device"], []
    with scratch() as folder:
        outs = (folder / str(number) for number in itertools.count())
        model = given["model"]
        if not model:
            demo = command("demo", out=next(outs), device=device)  # compiles the kernels
            keys = {"corpus": AN4 / "train", "lexicon": LEXICON, "device": device}
            trained = command("train", cores=1, **keys, out=(model := next(outs)))
            rows.append(["training, whole process", f"{trained.cpu_seconds:.0f} CPU s", ""])
            demo = command("demo", out=next(outs), device=device)
            rows.append(["`segscore demo`, second run", f"{demo.seconds:.1f} s", ""])
            usage = np.median([process("-m", "segscore", "--help").seconds for _ in range(3)])
            rows.append(["`segscore --help`", f"{usage:.2f} s", ""])

        def decode(split: str, threads: int = 1, **keys: bool) -> segscore.Run:
            return segscore.decode(
                model, AN4 / split, lm=LM, out=next(outs), device=device, threads=threads, **keys
            )

        run, references = decode("test"), sphinx_peer.table(AN4 / "test/text")
        sphinx = sphinx_peer.decoder(hmm=PEER, lm=LM, dict=LEXICON)
        if "accuracy" in parts:
            rates = ErrorRates()
            for name, text in sphinx_peer.decode(sphinx, AN4 / "test").items():
                rates.add(references[name].split(), text.split())
            peer = f"pocketsphinx {rates.words.rate:.1%}"
            rows += [
                ["test WER, one pass", f"{run.metrics['wer']:.2%}", peer],
                ["test WER, `adapt=true`", f"{decode('test', adapt=True).metrics['wer']:.2%}", ""],
                [
                    "confidences: area under ROC",
                    f"{area_under_roc(run.results(), references):.3f}",
                    "",
                ],
            ]
        if "speed" in parts:
            rival = functools.partial(sphinx_peer.decode, sphinx, AN4 / "test")
            own, other = in_turns(lambda: decode("test"), rival, repeats=5)
            speed = f"{run.metrics['audio_seconds'] / np.median(own):.0f}× real time"
            rows.append(["decoding test, one core", speed, f"{ratio(other, own)} pocketsphinx"])
        if "process" in parts:
            keys = {"model": model, "corpus": AN4 / "train", "lm": LM, "device": device}
            own, other = in_turns(
                lambda: command("decode", cores=1, **keys, out=next(outs)),
                lambda: process(sphinx_peer.__file__, PEER, LM, LEXICON, AN4 / "train", cores=1),
                repeats=3,
            )
            cells = f"{np.median(own):.1f} s", f"{ratio(other, own)} pocketsphinx"
            rows.append(["decoding train, one core, whole process", *cells])
        if "cores" in parts:
            one, two = in_turns(
                lambda: decode("train"), lambda: decode("train", threads=2), repeats=7
            )
            cells = f"{np.median(two):.2f} s", f"{ratio(one, two, 2)} one core"
            rows.append(["decoding train, two cores", *cells])
    table(["AN4", "segscore", "beside"], rows)


if __name__ == "__main__":
    main()
