from segscore.records.utterances import Cue, Utterance
from segscore.text.cues import (
    Timed,
    find_word_hints,
    hold_short_cues,
    make_transcript_cues,
    make_word_cues,
)

CUES = (Cue(5, 6, "A well-known\ncafé,"), Cue(7, 8, "Never said."), Cue(9, 10, "$5 & 研究生命"))
SUBTITLED = Utterance("a", "a.wav", text="\n".join(cue.text for cue in CUES), cues=CUES)
WORDS = ["a", "well", "known", "café", "never", "said", "$5", "&", "研究", "生命"]


def timed(words, step=0.25, unspoken=()):
    return [Timed(w, i * step, (i + (w not in unspoken)) * step) for i, w in enumerate(words)]


def test_each_word_has_its_cues_times_however_the_lexicon_divided_them():
    assert find_word_hints(SUBTITLED, WORDS) == [(5, 6)] * 4 + [(7, 8)] * 2 + [(9, 10)] * 4
    assert find_word_hints(Utterance("a", "a.wav", text="a"), ["a"]) is None


def test_subtitles_keep_their_cues_at_new_times_without_what_was_not_spoken():
    found = make_transcript_cues(SUBTITLED, timed(WORDS, unspoken=("never", "said")))
    assert found == [(0, 1, CUES[0].text), (1.5, 2.5, CUES[2].text)]


def test_prose_keeps_its_spelling_and_is_divided_at_sentences():
    prose = Utterance("a", "a.wav", text="ANN: “Well-known, Mr. Lee!” [cough] It's 5 — or 6.")
    words = timed(["well", "known", "mr.", "lee", "[cough]", "it's", "5", "or", "6"])
    assert make_transcript_cues(prose, words) == [
        (0, 1, "“Well-known, Mr. Lee!”"),
        (1.25, 2.25, "It's 5 — or 6."),
    ]


def test_long_speech_becomes_cues_that_can_be_read():
    words = timed([f"word{i}" + "," * (i % 7 == 6) for i in range(200)], step=0.4)
    cues = make_word_cues(words)
    lines = [line for cue in cues for line in cue.text.split("\n")]
    assert " ".join(lines).split() == [word.text for word in words]
    assert max(map(len, lines)) <= 42 and all(cue.text.count("\n") < 2 for cue in cues)
    assert all(1.5 < cue.end - cue.start <= 7 for cue in cues)


def test_a_pause_ends_a_cue_and_a_short_cue_is_held_into_it():
    words = [Timed("研究", 0, 0.1), Timed("生命", 0.1, 0.2), Timed("go", 2, 2.2)]
    assert hold_short_cues(make_word_cues(words), 2.5) == [(0, 0.7, "研究生命"), (2, 2.5, "go")]


def test_a_title_does_not_end_a_sentence():
    text = "Prof. Lee saw St. Paul. Go."
    cues = make_word_cues(timed(text.split()))
    assert [cue.text for cue in cues] == ["Prof. Lee saw St. Paul.", "Go."]


def test_a_cue_ends_at_a_sentence_and_never_at_an_abbreviation():
    text = "Dr. Lee Jr. of Acme Inc. lives at No. 5 Main St. in the U.S. He said no. Then he left."
    words = [Timed(word, 0.2 * n, 0.2 * n + 0.2) for n, word in enumerate(text.split())]
    assert [cue.text.split()[-1] for cue in make_word_cues(words)] == ["U.S.", "no.", "left."]
