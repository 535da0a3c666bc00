from pathlib import Path

import pytest

import segscore

BINARY = Path(__file__).parents[1] / "fixtures/kenlm-v5/probing.bin"


def test_text_serves_as_the_language_model_and_names_the_run(
    demo, demo_model, own_corpus, tmp_path
):
    text = tmp_path / "sentences.txt"
    said = [line.split(" ", 1)[1] for line in (demo / "train/text").read_text().splitlines()]
    text.write_text(" ".join(f"{each.capitalize()}." for each in said))
    keys = {"lm_text": text, "out": tmp_path / "out"}
    assert segscore.decode(demo_model, own_corpus, **keys).metrics["wer"] < 0.2
    with pytest.raises(segscore.InputError, match="its lm_order was 3, not 2"):
        segscore.decode(demo_model, own_corpus, lm_order=2, **keys)
    text.write_text(said[0])
    with pytest.raises(segscore.InputError, match="contents of lm_text differ"):
        segscore.decode(demo_model, own_corpus, **keys)


def test_binary_model_is_decoded_with(demo_model, own_corpus, tmp_path):
    segscore.decode(demo_model, own_corpus, lm=BINARY, out=tmp_path / "out")
    lines = (tmp_path / "out/text").read_text().splitlines()
    heard = {word.lower() for line in lines for word in line.split()[1:]}
    assert heard and heard <= set(BINARY.with_name("text.txt").read_text("utf-8").split())


@pytest.mark.parametrize(("key", "cause"), [("lm", "not an ARPA"), ("lm_text", "has no words")])
def test_unusable_model_is_refused_before_training(segscore_line, job_keys, tmp_path, key, cause):
    (tmp_path / "wrong").write_text("...\n")
    keys = job_keys["train"] | {"test": job_keys["train"]["corpus"], key: "wrong"}
    assert cause in segscore_line("train", **keys, out="out", status=2)
    assert not (tmp_path / "out").exists()


def test_order_without_text_is_refused(segscore_line, job_keys):
    assert "needs lm_text" in segscore_line("decode", **job_keys["decode"], lm_order=2, status=2)
