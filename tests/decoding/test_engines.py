import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soundfile
import torch

import segscore
from segscore import Aligner, Audio, InputError, Recognizer, Scores

TOKENS = ["<blk>", "|", "a", "b", "c"]


@pytest.fixture(scope="module")
def said(demo):
    lines = [line.split(" ", 1) for line in (demo / "test/text").read_text().splitlines()[::4]]
    return [Audio(*soundfile.read(demo / f"test/audio/{name}.ogg"), text) for name, text in lines]


@pytest.mark.parametrize("adapt", [False, True])
def test_threads_that_share_an_engine_get_what_a_batch_gives(demo, demo_model, said, adapt):
    said = [audio._replace(id=str(number)) for number, audio in enumerate(said)]
    recognizer = Recognizer(demo_model, lm=demo / "commands.arpa", adapt=adapt)
    for search in recognizer.decode, Aligner(demo_model, adapt=adapt).align:
        expected = search(said)
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(search, said * 2)) == expected * 2
        assert sum(r.text == audio.text for r, audio in zip(expected, said, strict=True)) >= 10


def test_an_aligners_earlier_transcripts_do_not_change_a_later_result(demo_model, said):
    aligner, audio = Aligner(demo_model), said[0]
    before = aligner.align(audio)
    odd = aligner.align(audio._replace(text=f"{audio.text} 42 zzyzx"))
    assert [word.symbol for word in odd.words][-2:] == ["42", "zzyzx"]
    assert aligner.align(audio) == before


def test_an_engine_imports_no_hydra_and_writes_nothing(demo, demo_model, tmp_path):
    code = f"""
import sys, soundfile, segscore
audio = segscore.Audio(*soundfile.read({str(demo / "test/audio/f3-00.ogg")!r}))
heard = segscore.Recognizer({str(demo_model)!r}, isolated=True, preselect=5).decode(audio)
segscore.Aligner({str(demo_model)!r}).align(audio._replace(text=heard.text))
assert not {{"hydra", "omegaconf", "segscore.runtime.folders"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert not list(tmp_path.iterdir())


def test_the_functions_keep_an_engine_only_while_no_file_can_have_changed(
    demo, demo_model, said, tmp_path, monkeypatch
):
    made, make = [], Aligner.__init__
    monkeypatch.setattr(Aligner, "__init__", lambda *a, **k: made.append(make(*a, **k)))
    model, audio = segscore.load_model(demo_model), said[0]
    assert segscore.align(model, audio) == segscore.align(model, audio) and len(made) == 1
    first = audio.text.split()[0]
    for phones in "S T AA P", "S AA":
        (tmp_path / "extra").write_text(f"{first} {phones}\n")
        result = segscore.align(model, audio, extra_lexicon=tmp_path / "extra")
        assert " ".join(phone.symbol for phone in result.phones).startswith(phones)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"lm_wieght": 3}, "Recognizer has no key 'lm_wieght'. Did you mean 'lm_weight'"),
        ({"out": "results"}, "Recognizer has no key 'out'"),
        ({}, "needs one of lm=FILE"),
        ({"isolated": True, "oov_penalty": 3}, "needs a CTC model"),
        ({"tokens": TOKENS}, "cannot be used together"),
    ],
)
def test_wrong_keys_are_refused_by_name(demo_model, keys, cause):
    with pytest.raises(InputError, match=cause):
        Recognizer(demo_model, **keys)


def spell(frames):
    """Logits in which each character is a frame's best token; a dot is the blank."""
    return 12 * torch.eye(len(TOKENS))[[".|abc".index(char) for char in frames]]


@pytest.mark.parametrize(
    "convert",
    [
        lambda logits: logits.requires_grad_(),
        lambda logits: logits.log_softmax(1)[None].bfloat16(),
        lambda logits: logits.softmax(1).numpy(),
        lambda logits: logits.masked_fill(logits == 0, -torch.inf),
    ],
)
def test_scores_in_any_usual_form_are_decoded_and_aligned(convert):
    scores = Scores(convert(spell("..c.ab..|......b.ba..")), "cab bba")
    keys = {"tokens": TOKENS, "score_shift_ms": 40}
    for result in Recognizer(**keys).decode(scores), Aligner(**keys).align(scores):
        assert result.text == "cab bba" and result.duration == pytest.approx(0.84)
        assert result.words[1].start == pytest.approx(15 * 0.04, abs=0.03)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (Scores(torch.zeros(9, 4)), "4 columns, for 5 tokens"),
        (Scores(torch.zeros(9)), r"shape \[frames, tokens\]"),
        (Scores(torch.full((9, 5), torch.nan)), "NaN"),
        (Audio(np.ones(8000), 8000), "takes ready-made features, but this is audio"),
    ],
)
def test_what_is_not_scores_of_the_tokens_is_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        Recognizer(tokens=TOKENS).decode(given)


class Tones:
    """A user's network: token k is a tone of 500·(k+1) Hz."""

    tokens, sample_rate, frame_shift = TOKENS, 8000, 0.02

    def score(self, samples):
        spectra = torch.fft.rfft(samples.unfold(0, 160, 160)).abs()
        return spectra[:, 10:60:10] / 3


def play(frames, rate):
    hertz = np.repeat([500 * (".|abc".index(char) + 1) for char in frames], rate // 50)
    return np.where(hertz == 500, 0.3, 0.9) * np.sin(
        2 * np.pi * hertz * np.arange(len(hertz)) / rate
    )


@pytest.mark.parametrize(("rate", "repeats"), [(8000, 1), (16000, 1), (8000, 170)])
def test_a_users_own_network_decodes_and_aligns_audio_of_any_rate_and_length(rate, repeats):
    text = " ".join(["cab"] * repeats)
    audio = Audio(play("..........ccaabb..|." * repeats, rate), rate, text)
    for result in Recognizer(Tones()).decode(audio), Aligner(Tones()).align(audio):
        assert result.text == text
        starts = [word.start for word in result.words]
        assert starts == pytest.approx(0.2 + 0.4 * np.arange(repeats), abs=0.03)


def test_a_network_that_misstates_its_frame_shift_is_refused():
    network = Tones()
    network.frame_shift = 0.04
    with pytest.raises(InputError, match=r"shape \[60, 5\].*about \[30, 5\]"):
        Recognizer(network).decode(Audio(play("ab." * 20, 8000), 8000))
    with pytest.raises(InputError, match="give a model"):
        Recognizer(torch.nn.Linear(2, 2))
