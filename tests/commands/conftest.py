import shutil

import pytest

from segscore import cli


@pytest.fixture
def segscore_line(tmp_path, monkeypatch, capsys):
    """Runs `segscore WORD ... key=value ...` in an empty folder, and gives what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0, **keys):
        capsys.readouterr()
        found = cli.run([*words, *(f"{key}={value}" for key, value in keys.items())])
        printed = "".join(capsys.readouterr())
        assert found == status, printed
        return printed

    return run


@pytest.fixture
def own_corpus(demo, tmp_path):
    """Three utterances of each of four speakers, as a Kaldi directory that a test may spoil."""
    corpus = tmp_path / "corpus"
    (corpus / "audio").mkdir(parents=True)
    for name in ("wav.scp", "text", "utt2spk"):
        lines = (demo / "test" / name).read_text().splitlines(keepends=True)
        (corpus / name).write_text("".join(lines[::4]))
    for audio in (corpus / "wav.scp").read_text().split()[1::2]:
        shutil.copyfile(demo / "test" / audio, corpus / audio)
    return corpus


@pytest.fixture
def job_keys(demo, demo_model, own_corpus):
    """The keys of a small job of each kind."""
    search = {"model": demo_model, "corpus": own_corpus}
    return {
        "decode": {**search, "lm": demo / "commands.arpa"},
        "align": search,
        "distance": {"model": demo_model, "top": 3},
        "classes": {"model": demo_model},
        "train": {"corpus": own_corpus, "lexicon": demo / "lexicon.txt", "rounds": 2, "perturb": 0},
    }


@pytest.fixture(scope="session")
def result_files():
    """The bytes of a run's files, except those that hold times and paths."""

    def read(folder):
        paths = {str(path.relative_to(folder)): path for path in folder.rglob("*")}
        del paths["config.yaml"], paths["metrics.json"]
        paths = {name: path for name, path in paths.items() if path.name != "inputs_read.txt"}
        return {n: p.read_bytes() for n, p in paths.items() if p.is_file() and n[0] != "."}

    return read
