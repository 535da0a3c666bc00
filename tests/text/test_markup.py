import pytest

from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.text.transcripts import tokenise


@pytest.mark.parametrize(
    "text",
    [
        "JOHN: Go left.\nMARY ANN: Stop now.",
        "John: Go left. Mary: Stop now.",
        "Dr. Smith (off screen): Go left. Stop now.",
        "john: go left\nmary: stop now",
        "Speaker 1: go left Speaker 2: stop now",
        "[SPEAKER_00]: Go left.\n[SPEAKER_01] Stop now.",
        "**Ann:** Go **left**.\n\n**Bo:** _Stop_ now.",
        ">> ANN: GO LEFT.\n>> BO: STOP NOW.",
        "Q: Go left?\nA: Stop now.",
        "S1\tgo left\nS2\tstop now",
        "[00:01] [ANN] Go left.\n<BO> Stop \x1b[32mnow\x1b[0m.",
        "[Ann] Go left. Stop now.",
        "<Ann> Go left.\n<Bo Lee> Stop now.",
        "(Ann) go left\n(Bo) stop now",
        "Ann\tGo left.\nBo\tStop now.",
        "Ann - Go left.\nBo - Stop\nAnn - now.",
        "ANN. Go left.\nMR. LEE. Stop!\nANN. Now.",
        "Q. Go left?\nA. Stop now.",
        "ANN\nGo left.\n\n   BO (calmly)\nStop.\n\nANN\nNow.",
        "A: go left B: stop A: now",
        "00:00:01 Ann\nGo left.\n\n00:00:04 Bo Lee\nStop now.",
        "Ann Lee (00:01)\nGo left.\n\n[Bo] 10:01:05\nStop now.",
        "0:0:1.20 --> 0:0:3.5\nGo left. Stop now.",
        "0.16 3.04 A: go left\n3.40 6.80 B: stop now",
        "start\tend\ttext\n160\t3040\tGo left.\n3400\t6800\tStop now.",
        "[ti:Song]\n[00:00.16]Go (0.5) left.[1]\n[00:03.40]Stop now",
        "@Begin\n*CHI:\tgo left .\n%mor:\tv|go adv|left\n*MOT:\tstop now .\n@End",
        "Ann Lee  0:03\nGo left.\n\nSpeaker 2  1:10\nStop now.",
        "Speaker 1 (00:03):\nGo left.\nAnn Lee (01:10):\nStop now.",
        "[00:00:01] Go left. [00:00:02.50] Stop now. #00:00:04-1#",
        "00:00:01 Ann: Go left. Stop now.",
        "0:01\ngo left\n12:30\nstop now",
        "00:01 - 00:02 go left stop now",
        "[00:00.000 --> 00:02.000]  Go left.\n[0.50s -> 2.00s] Stop now.",
        "<|0.00|> Go left.<|1.20|> Stop now.",
        "0.500000\t1.250000\tgo left\n1.300000\t2.000000\tstop now",
        "1\n00:00:01,000 --> 00:00:02,000\nGo left.\n2\n00:00:02,000 --> 00:00:03,000\nStop now.",
        "WEBVTT\n\n00:01.000 --> 00:02.000 align:start\n<v Ann Lee>Go <c.red>left</c>, stop now",
        '<p class="a"><i>Go</i>&nbsp;l<b>ef</b>t.<br/>Stop <font color="red">now</font>.</p>',
        '<speak>Go left <break time="1s"/> <emphasis>stop</emphasis> now<!-- end --></speak>',
        r"{\an8}Go left. {\i1}Stop{\i0} now.",
        "# Go left\n[Stop](https://example.org/a) now",
        "♪ Go left [door slams] (laughs) stop *coughs* [inaudible 00:01:02] now (long pause)",
    ],
)
def test_labels_stamps_and_markup_are_not_speech(text):
    assert [word.lower() for word in tokenise(text)] == ["go", "left", "stop", "now"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Warning: Stop now.", "Warning Stop now"),
        ("He said: Go.", "He said Go"),
        ("HE TOLD THEM: GO", "HE TOLD THEM GO"),
        ("Chapter 1: The Road", "Chapter 1 The Road"),
        ("Remarkable: it went left.", "Remarkable it went left"),
        ("There were two. Apples: Red ones.", "There were two Apples Red ones"),
        ("10:30 is late, 9:05 is not.", "10:30 is late 9:05 is not"),
        ("10:30 AM", "10:30 AM"),
        ("John 3:16", "John 3:16"),
        ("Go (or stay) *now*, a < b > c", "Go or stay now a b c"),
        ("[laughter] <unk> AT&amp;T", "[laughter] <unk> AT&T"),
        ("他说：你好", "他说 你好"),
        ("Holmes:", "Holmes"),
        ("Left\nRight\nLeft\nRight\nStop", "Left Right Left Right Stop"),
        ("THE ROAD\nWe went.\nTHE INN\nWe ate.", "THE ROAD We went THE INN We ate"),
        ("Paris - a city.\nRome - another.", "Paris a city Rome another"),
        ("[00:01] Left\n[00:02] Right\n[00:03] Stop", "Left Right Stop"),
        ("It was the BBC: a voice.", "It was the BBC a voice"),
        ("3.5 2.5 is less\n4.5 1.5 too", "3.5 2.5 is less 4.5 1.5 too"),
        ("x" * 60 + " and then said to\nHolmes: Go.", "x" * 60 + " and then said to Holmes Go"),
    ],
)
def test_speech_that_looks_like_them_is_kept(text, words):
    assert tokenise(text) == words.split()


def test_a_tag_of_the_lexicon_is_a_word():
    lexicon = Lexicon(dict.fromkeys(["<b>", "[Smack]"], (Pronunciation(("x",)),)))
    assert tokenise("[Smack] go <b>", lexicon) == ["[Smack]", "go", "<b>"]


def test_a_word_that_is_hyphenated_over_two_lines_is_whole():
    lexicon = Lexicon(
        dict.fromkeys(["example", "ample", "well", "known"], (Pronunciation(("x",)),))
    )
    assert tokenise("ex-\nample well-\nknown", lexicon) == ["example", "well", "known"]
