import re

import numpy as np
import pytest
import soundfile

import segscore
from segscore.assessment.storage import BUNDLED
from segscore.formats import account
from segscore.runtime.pools import open_pool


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
    assert set(segscore.read_lexicon(demo / "lexicon.txt").strip_stress().phones) - unheard == {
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
    "key",
    ["lm", "lm_text", "grammar", "costs", "queries", "distances", "run", "test", "scores", "fit"],
)
def test_every_input_is_read_and_not_only_found(key, demo_model, tmp_path):
    (tmp_path / "wrong").write_text("nonsense\n")
    problems = segscore.check(model=demo_model, **{key: tmp_path / "wrong"})
    assert any(p.severity == "error" or p.kind == "unusable audio" for p in problems)
    assert "wrong" in problems[0].detail


@pytest.mark.parametrize("key", ["times", "classes"])
def test_a_model_of_times_and_a_table_of_classes_are_read(key, demo_model, tmp_path):
    (tmp_path / "notes.txt").write_text("These are only notes.\n")
    keys = {"isolated": True, "preselect": 3, key: tmp_path / "notes.txt"}
    assert "notes.txt" in details(segscore.check(model=demo_model, **keys), key)[0]


def test_a_list_of_the_models_words_is_no_problem(demo_model, tmp_path):
    words = list(segscore.load_model(demo_model).lexicon.entries)[:3]
    (tmp_path / "words").write_text("\n".join(words))
    assert segscore.check(model=demo_model, lexicon=tmp_path / "words") == []


def test_the_users_own_cache_is_left_alone_when_another_is_given(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "own"))
    (tmp_path / "words").write_text("left\nright\nstop\n")
    assert not segscore.check(model="english", lexicon=tmp_path / "words", cache=tmp_path / "given")
    assert (tmp_path / "given/lexicons").exists() and not (tmp_path / "own").exists()


def test_scores_and_a_fit_must_suit_the_corpus_and_the_model(segscore_line, job_keys, tmp_path):
    table = "id,word,phone,score\n{0},0,K,1\n{0},0,AO,5\n"
    (tmp_path / "ours.csv").write_text(table.format("f3-00"))
    (tmp_path / "theirs.csv").write_text(table.format("nobody"))
    english_fit = min(BUNDLED.glob("*.safetensors"))
    assert not segscore.check(**job_keys["align"], scores="ours.csv", fit="new")
    assert not segscore.check(scores="theirs.csv", fit=english_fit)
    for keys in {"scores": "theirs.csv"}, {"fit": english_fit}, {"fit": "new"}:
        refusal = segscore_line("assess", **job_keys["align"], **keys, status=2).splitlines()[-1]
        (problem,) = segscore.check(**job_keys["align"], **keys)
        assert (problem.severity, f"segscore: {problem.detail}") == ("error", refusal)


def test_a_mistake_in_the_tests_keys_is_found_before_training(demo, own_corpus):
    keys = {"corpus": own_corpus, "lexicon": demo / "lexicon.txt", "test": own_corpus}
    problems = segscore.check(**keys, lm=demo / "commands.arpa", preselect=5)
    assert problems[0].detail == "preselect needs isolated=true"


def spoil(corpus):
    """One recording is cut short, and one has two channels that cancel."""
    cut = corpus / "audio/f3-04.ogg"
    samples, rate = soundfile.read(cut)
    soundfile.write(cut, samples, rate, format="WAV")
    cut.write_bytes(cut.read_bytes()[:-8000])
    samples, rate = soundfile.read(stereo := corpus / "audio/f5-00.ogg")
    soundfile.write(stereo, np.stack([samples, -samples], 1), rate, format="WAV")


@pytest.mark.parametrize(
    ("job", "more"),
    [("decode", {}), ("align", {"threads": 2}), ("distance", {}), ("classes", {})],
)
def test_a_job_keeps_the_account_that_check_gives(job, more, segscore_line, job_keys, tmp_path):
    spoil(tmp_path / "corpus")
    keys, heard = job_keys[job] | more, job in ("decode", "align")
    if not heard:
        keys["lexicon"] = tmp_path / "words"
        keys["lexicon"].write_text("left\nright\nstop\nturn left\n")
    segscore_line("check", **keys, out="checked", status=3 * heard)
    segscore_line(job, **keys, out="done", status=3 * heard)
    checked = (tmp_path / "checked/inputs_read.txt").read_text().splitlines()
    problems = (tmp_path / "checked/problems.tsv").read_text().splitlines()[1:]
    warnings = sorted("warning: " + row.split("\t")[2] for row in problems)
    assert (tmp_path / "done/inputs_read.txt").read_text().splitlines() == checked + warnings
    if heard:
        assert ["truncated" in warnings[0], "cancel" in warnings[1]] == [True, True]
        read, declared = map(float, re.findall(r"\(([\d.]+) s\)", checked[-1]))
        assert declared - read == pytest.approx(0.25, abs=0.1)
    else:
        assert checked == [f"{keys['lexicon']}: list of 4 words, of which 1 are phrases"]


def test_a_fork_hands_back_what_it_read():
    with (
        account.keep_account() as kept,
        open_pool(lambda n: account.note("a", str(n)), 2, 8) as forks,
    ):
        list(forks.map(range(8)))
    assert kept.lines() == [f"a: {n}" for n in range(8)]


@pytest.mark.parametrize(
    ("job", "keys"),
    [
        ("decode", {"hotwords": "corpus"}),
        ("decode", {"score_shift_ms": 10}),
        ("decode", {"beam": -1}),
        ("align", {"cluster": "slurm", "sbatch": "-p"}),
        ("train", {"cepstra": 30}),
        ("train", {"test": "corpus"}),
        ("train", {"init": "english", "rounds": 3}),
        ("train", {"encoder": "corpus"}),
        ("distance", {"method": "acoustic"}),
        ("classes", {"alpha": -1}),
    ],
    ids=str,
)
def test_check_gives_the_error_that_would_refuse_the_job(job, keys, segscore_line, job_keys):
    refusal = segscore_line(job, **job_keys[job] | keys, status=2).splitlines()[-1]
    found = segscore_line("check", **job_keys[job] | keys, status=2)
    assert refusal.removeprefix("segscore: ") in found


def test_check_names_the_utterances_that_a_job_would_lose_or_spoil(own_corpus, demo_model):
    np.save(own_corpus / "scores.npy", np.ones((90, 13)))
    scp, text = own_corpus / "wav.scp", own_corpus / "text"
    scp.write_text(scp.read_text().replace("audio/f3-00.ogg", "scores.npy"))
    text.write_text(text.read_text().replace("f3-04 ", "f3-04 " + "stop " * 900))
    run = segscore.align(demo_model, own_corpus)
    ((lost, why),) = run.failures().items()
    (spoilt,) = (result for result in run.results() if len(result.skipped_words) > 800)
    problems = segscore.check(model=demo_model, corpus=own_corpus)
    unread, wordy = sorted(problem.detail for problem in problems)
    assert unread == f"{lost}: {why}"
    assert wordy.startswith(f"{spoilt.id}: ") and wordy.endswith("too short for its 906 words")


def test_dialect_settles_a_lexicon_for_check_and_for_the_job(tmp_path):
    (lexicon := tmp_path / "units").write_text("a 1 2 3\nb 1 4\n")
    (problem,) = segscore.check(lexicon=lexicon)
    assert problem.severity == "warning" and "dialect=" in problem.detail
    assert segscore.check(lexicon=lexicon, dialect="plain") == []
    for dialect, phones in ("plain", "a word, then"), ("lexiconp", "a probability"):
        run = segscore.word_distances(lexicon=lexicon, dialect=dialect)
        (line,) = (run.out / "inputs_read.txt").read_text().splitlines()
        assert phones in line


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


def test_an_unreadable_transcript_is_listed_once_and_the_audio_is_not_blamed(demo_model, tmp_path):
    for name, text in ("good", b"go left"), ("bad", "go caf\u00e9 left".encode("cp1252")):
        soundfile.write(tmp_path / f"{name}.wav", np.sin(np.arange(16000) / 3) / 2, 16000)
        (tmp_path / f"{name}.txt").write_bytes(text)
    problems = segscore.check(model=demo_model, corpus=tmp_path)
    assert [p.kind for p in problems if p.detail.startswith("bad")] == ["unusable utterance"]
