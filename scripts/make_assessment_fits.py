"""Rebuild the fits that `assess` ships for `model=english`, from the training split of speechocean.

.venv/bin/python scripts/make_assessment_fits.py [DATA_FOLDER]

Run it whenever the English model changes: a fit serves only the model that it was made for.
"""

import dataclasses
import sys
import tempfile
from pathlib import Path

from segscore.assessment.assessor import Assessor
from segscore.assessment.examples import collect_examples
from segscore.assessment.fitting import Examples, learn_fit
from segscore.assessment.ratings import read_ratings
from segscore.assessment.storage import BUNDLED, save_fit
from segscore.corpora.layouts import read_corpus
from segscore.runtime.executor import Executor
from segscore.runtime.options.config import configure
from segscore.settings.jobs import Sharding
from segscore.settings.runtime import Reading, Runtime

ROOT = Path(__file__).resolve().parents[1]
ENCODER = "openai/whisper-base"
ABOUT = (
    "fitted to five experts' scores of 100 Mandarin speakers, half of them children, reading "
    "English (speechocean762)"
)


def measure_corpus(corpus: Path, lexicon: Path) -> tuple[Assessor, Examples]:
    """Run the model and the encoder once. The fit without the encoder ignores its states."""
    utterances = read_corpus(corpus, Reading())
    ratings = read_ratings(corpus / "scores.tsv", [each.id for each in utterances])
    keys = {"corpus": corpus, "lexicon": lexicon, "encoder": ENCODER, "fit": "new"}
    assessor = Assessor.open_for_job(
        configure("assess", model="english", **keys).values, utterances
    )
    utterances, words = assessor.read_transcripts(utterances)
    with tempfile.TemporaryDirectory() as work:
        executor = Executor(Path(work), Runtime(), Sharding())
        make_pipeline = assessor.plan_pipeline(words, utterances)
        return assessor, collect_examples(make_pipeline, utterances, ratings, executor)


def write_fits(assessor: Assessor, examples: Examples) -> None:
    for name, encoder in (("english", None), ("english-whisper-base", assessor.encoder)):
        fit, held_out = learn_fit(assessor.model, encoder, examples)
        save_fit(dataclasses.replace(fit, about=ABOUT), BUNDLED / f"{name}.safetensors")
        print(f"{name}: r = {held_out} on held-out speakers")


if __name__ == "__main__":
    data = Path(sys.argv[1] if sys.argv[1:] else ROOT.parent / "shared/data").resolve()
    write_fits(*measure_corpus(data / "speechocean/train", data / "speechocean/lexicon.txt"))
