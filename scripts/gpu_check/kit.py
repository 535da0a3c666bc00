"""The folder that travels to the node beside the checkout: packing it, and installing from it."""

import importlib.metadata
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
KIT = ROOT / "gpu-kit"
WHEELS = KIT / "wheels"
SPEECH = KIT / "speech"
LEXICON = KIT / "cmudict.dict"
LM = KIT / "novels.arpa.gz"

_MOST_BYTES = 64 * 2**20  # of the checkout and the kit together
# Too large to carry. The node must have all but PyAV, which reading FLAC does not need.
_LEFT_OUT = {"torch", "torchaudio", "numba", "numpy", "av"}
_CLIP_STEP = 4  # a quarter of librispeech/dev is about six minutes
_PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]


def pack(python: str) -> None:
    """Fill the kit for a Linux x86-64 node that has this version of Python, such as "3.12"."""
    data = Path(os.environ.get("SEGSCORE_SHARED", ROOT.parent / "shared")) / "data"
    if not data.is_dir():
        sys.exit(f"{data}: the corpora are not there. SEGSCORE_SHARED names their parent folder.")
    shutil.rmtree(KIT, ignore_errors=True)
    _copy_speech(data / "librispeech/dev")
    shutil.copyfile(data / "cmudict/cmudict.dict", LEXICON)
    shutil.copyfile(data / "librispeech/novels.arpa.gz", LM)
    _download_wheels(python)

    listing = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    names = subprocess.check_output(listing, cwd=ROOT, text=True).split("\0")
    files = [*(ROOT / name for name in names), *KIT.rglob("*")]
    size = sum(file.stat().st_size for file in files if file.is_file())
    print(f"{KIT} and the checkout hold {size / 2**20:.1f} MiB together")
    if size > _MOST_BYTES:
        sys.exit(f"That is over the {_MOST_BYTES // 2**20} MiB that may travel to the node.")


def _copy_speech(corpus: Path) -> None:
    """Make a Kaldi data folder of some of this one's clips."""
    SPEECH.mkdir(parents=True)
    sources = dict(line.split() for line in (corpus / "wav.scp").read_text().splitlines())
    chosen = sorted(sources)[::_CLIP_STEP]
    for name in chosen:
        shutil.copyfile(corpus / sources[name], SPEECH / f"{name}.flac")
    (SPEECH / "wav.scp").write_text("".join(f"{name} {name}.flac\n" for name in chosen))
    for table in ("text", "utt2spk"):
        lines = (corpus / table).read_text().splitlines(keepends=True)
        (SPEECH / table).write_text("".join(line for line in lines if line.split()[0] in chosen))


def _download_wheels(python: str) -> None:
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    requirements = [
        *settings["build-system"]["requires"],
        *settings["project"]["dependencies"],
        *settings["project"]["optional-dependencies"]["english"],
    ]
    wanted = [each for each in requirements if re.split(r"[^\w.-]", each)[0] not in _LEFT_OUT]
    target = [f"--platform=manylinux_2_{minor}_x86_64" for minor in range(17, 29)]
    target += ["--platform=manylinux2014_x86_64", f"--python-version={python}"]
    with tempfile.TemporaryDirectory() as built:
        # Pip fetches only wheels for another Python, so the unpublished ones are built first.
        subprocess.run([*_PIP, "wheel", f"--wheel-dir={built}", *wanted], check=True)
        options = [f"--find-links={built}", "--only-binary=:all:", f"--dest={WHEELS}"]
        subprocess.run([*_PIP, "download", *options, *target, *wanted], check=True)
    for wheel in WHEELS.iterdir():
        if _package_of(wheel) in _LEFT_OUT:
            wheel.unlink()


def install(site: Path) -> None:
    """Put the checkout's segscore in `site`, with the kit's wheels that this Python lacks."""
    wheels = [wheel for wheel in sorted(WHEELS.iterdir()) if not _is_installed(_package_of(wheel))]
    with tempfile.TemporaryDirectory() as source:  # since a build writes beside its sources
        for name in ("engine", "configs"):
            leftovers = shutil.ignore_patterns("__pycache__", "*.egg-info")
            shutil.copytree(ROOT / name, Path(source, name), ignore=leftovers)
        for name in ("pyproject.toml", "README.md", "LICENSE"):
            shutil.copy(ROOT / name, source)
        options = ["--no-index", f"--find-links={WHEELS}", "--no-deps", "--no-cache-dir"]
        options += ["--root-user-action=ignore", "--upgrade", f"--target={site}"]
        subprocess.run([*_PIP, "install", *options, *wheels, source], check=True)


def _package_of(wheel: Path) -> str:
    return wheel.name.partition("-")[0].lower()


def _is_installed(package: str) -> bool:
    return any(importlib.metadata.distributions(name=package))


if __name__ == "__main__":
    install(Path(sys.argv[1]))
