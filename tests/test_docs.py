"""Every `sh` and `python` block of the docs runs, in a folder where the demo has run."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

import segscore
from segscore import cli

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("docs")
    segscore.demo(out=folder / "demo")
    # The examples train with the full recipe, and need only a few utterances of each speaker.
    for split in ("train", "test"):
        for name in ("wav.scp", "text", "utt2spk"):
            listing = folder / "demo/data" / split / name
            listing.write_text("".join(listing.read_text().splitlines(keepends=True)[::4]))
    shutil.copytree(ROOT / "examples", folder / "examples")
    return folder


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(code, names)
            continue
        for line in re.split(r"^(segscore .*)", code.replace("\\\n", ""), flags=re.M):
            if line.startswith("segscore "):
                assert cli.run(shlex.split(line, comments=True)[1:]) == 0, line
            else:
                subprocess.run(line, shell=True, check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        file = page.parent / target if target else page
        assert file.exists(), target
        if heading:
            titles = re.findall(r"^#+ (.*)", file.read_text("utf-8"), re.M)
            assert heading in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
