import contextlib
import shutil
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from segscore.corpora.subtitles import format_srt, format_vtt, read_subtitles
from segscore.errors import InputError
from segscore.records.utterances import Cue

SRT = """1
00:00:01,500 --> 00:00:03,000
Go left,
then stop.

2
01:00:04,000 --> 01:00:05,250
1965

"""
VTT = """WEBVTT - a title
Kind: captions

STYLE
::cue { color: red }

NOTE not spoken,
at 00:01

opening
00:01.500 --> 00:03.000 align:start position:10%
<v.loud Ann Lee>Go <c.red>left</c>,
<00:02.000>then&nbsp;stop.

NOTE nor this

01:00:04.000 --> 01:00:05.250
<ruby>1965<rt>a year</rt></ruby>
"""
CUES = [Cue(1.5, 3, "Go left,\nthen stop."), Cue(3604, 3605.25, "1965")]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("subtitles") / "a.srt"

    def read(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return read_subtitles(path)

    return read


@pytest.mark.parametrize(
    "text",
    [
        SRT,
        VTT,
        SRT.replace("\n", "\r\n"),
        SRT.replace("\n", "\r\r\n"),
        SRT.replace("\n\n", "\n"),
        SRT.replace("1\n", "", 1).replace("2\n", ""),
        SRT.replace(",500 --> 00", ".5->0").replace(",250", ",250  X1:40 X2:600"),
        SRT.replace("Go left,\nthen", '{\\an8}<font size="3">ANN: <I>Go</I> left,</font>\\Nthen'),
        SRT.replace("Go left", "[door slams] Go (SHOUTING) left"),
        SRT + "3\n2:00:00,0 --> 2:00:01,0\n(wind)\n♪",
        "\n\n".join(reversed(SRT.split("\n\n"))),
        SRT + "3\n",
    ],
)
def test_subtitles_as_people_save_them_give_the_same_cues(read, text):
    assert read(text) == read(text, "utf-16") == CUES


def test_rolling_captions_say_each_line_once(read):
    texts = [
        " \ngo<00:00:01.200><c> left</c>",
        "go left\n ",
        "go left\nstop<00:00:03.5><c> now</c>",
    ]
    blocks = (f"00:0{i}.000 --> 00:0{i + 1}.000\n{text}\n" for i, text in enumerate(texts))
    assert read("\n".join(["WEBVTT\n", *blocks])) == [(0, 1, "go left"), (2, 3, "stop now")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SRT.replace("01:00:05,250", "soon"), r"a.srt:7: '01:00:04,000 --> soon' should be two"),
        (SRT.replace("04,000 --> ", "04,000 "), "a.srt:7: "),
        ("Go left, then stop.", "no subtitles here"),
        ("WEBVTT\n\nGo left.\n", "a.srt:3: this text is in no cue"),
    ],
)
def test_a_damaged_file_is_refused_with_its_line(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@given(
    st.lists(st.sampled_from([*VTT.split(" "), *SRT.split("\n"), *"\n\n[]()<>:-٣\x1e", " --> "]))
)
def test_any_text_gives_cues_or_an_input_error(read, pieces):
    with contextlib.suppress(InputError):
        assert all(0 <= start <= end and text for start, end, text in read("".join(pieces)))


def test_what_is_written_reads_back_and_text_stays_text(read):
    assert format_srt(CUES) == SRT and read(format_vtt(CUES)) == CUES
    odd = [Cue(0, 59.9996, "a<b> & c --> d\n\ne")]
    assert format_vtt(odd).endswith("00:01:00.000\na&lt;b&gt; &amp; c --&gt; d\ne\n")
    assert format_srt(odd).endswith("00:01:00,000\na‹b> & c → d\ne\n\n")


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")
def test_ffmpeg_reads_our_webvtt_as_our_srt(tmp_path):
    (tmp_path / "a.vtt").write_text(format_vtt(CUES))
    command = ["ffmpeg", "-v", "error", "-i", tmp_path / "a.vtt", "-f", "srt", "-"]
    assert subprocess.check_output(command, text=True).strip() == format_srt(CUES).strip()
