import numpy as np
import pytest
import soundfile

import segscore


def details(problems, kind):
    return [problem.detail for problem in problems if problem.kind == kind]


@pytest.mark.parametrize("job", ["decode", "align", "distance", "classes"])
def test_sound_inputs_have_no_problems_and_leave_no_folder(job, segscore_line, job_keys, tmp_path):
    assert "no problems found" in segscore_line("check", **job_keys[job])
    assert [path.name for path in tmp_path.iterdir()] == ["corpus"]


def test_every_problem_is_listed_in_one_go_gravest_first(own_corpus, demo):
    (own_corpus / "audio/f3-04.ogg").unlink()
    soundfile.write(own_corpus / "audio/f5-00.ogg", np.sin(np.arange(8000) / 3) / 2, 8000)
    with open(own_corpus / "wav.scp", "a") as scp:
        scp.write("f3-00 audio/f3-08.ogg\n")
    names = (own_corpus / "utt2spk").read_text().split()[::2]
    texts = ["go rare often often", *["go often"] * 10]
    (own_corpus / "text").write_text("".join(map("{} {}\n".format, names, texts)))

    problems = segscore.check(corpus=own_corpus, lexicon=demo / "lexicon.txt")
    assert problems[0].severity == "error" and "duplicate id 'f3-00'" in problems[0].detail
    assert [detail[:6] for detail in details(problems, "unusable audio")] == ["f3-04:"]
    assert details(problems, "unknown word") == ["often (12)", "rare (1)"]
    assert details(problems, "no transcript") == names[-1:]
    assert "8000 Hz" in details(problems, "low bandwidth")[0]
    unheard = {detail.split(":")[0] for detail in details(problems, "unit with no examples")}
    assert set(segscore.read_lexicon(demo / "lexicon.txt").without_stress().phones) - unheard == {
        "G",
        "OW",
    }


def test_status_tells_a_job_that_would_be_refused_from_one_that_would_lose_utterances(
    segscore_line, job_keys, tmp_path
):
    (tmp_path / "corpus/audio/f3-04.ogg").unlink()
    segscore_line("check", **job_keys["decode"], status=3)
    segscore_line("check", **job_keys["decode"] | {"lm": "absent"}, out="out", status=2)
    rows = [row.split("\t")[:2] for row in (tmp_path / "out/problems.tsv").read_text().splitlines()]
    assert rows[1:] == [["error", "language model"], ["warning", "unusable audio"]]


@pytest.mark.parametrize(
    "key", ["lm", "lm_text", "grammar", "costs", "queries", "distances", "run", "test"]
)
def test_every_input_is_read_and_not_only_found(key, demo_model, tmp_path):
    (tmp_path / "wrong").write_text("nonsense\n")
    problems = segscore.check(model=demo_model, **{key: tmp_path / "wrong"})
    assert any(p.severity == "error" or p.kind == "unusable audio" for p in problems)
    assert "wrong" in problems[0].detail


def test_a_list_of_the_models_words_is_no_problem(demo_model, tmp_path):
    words = list(segscore.load_model(demo_model).lexicon.entries)[:3]
    (tmp_path / "words").write_text("\n".join(words))
    assert segscore.check(model=demo_model, lexicon=tmp_path / "words") == []


def test_a_mistake_in_the_tests_keys_is_found_before_training(demo, own_corpus):
    keys = {"corpus": own_corpus, "lexicon": demo / "lexicon.txt", "test": own_corpus}
    problems = segscore.check(**keys, lm=demo / "commands.arpa", preselect=5)
    assert problems[0].detail == "preselect needs isolated=true"


def test_a_report_may_be_a_named_file_and_replaces_only_a_report(segscore_line, job_keys, tmp_path):
    segscore_line("distance", **job_keys["distance"], out="near")
    for _ in range(2):
        assert "written to new/page.html" in segscore_line(
            "report", run="near", out="new/page.html"
        )
    assert [path.name for path in (tmp_path / "new").iterdir()] == ["page.html"]
    assert (tmp_path / "new/page.html").read_text().lstrip().startswith("<!DOCTYPE html>")
    (own := tmp_path / "mine.html").write_text("mine")
    assert "not a report" in segscore_line("report", run="near", out=own, status=2)
    assert own.read_text() == "mine"
    assert segscore.make_report("near", out=own, overwrite=True) == own
