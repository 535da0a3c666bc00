"""Audio is read to its end, on time, in every container. Times are checked by correlation."""

import contextlib
import http.server
import io
import os
import shutil
import struct
import subprocess
import sys
import threading

import av
import numpy as np
import pytest
import soundfile

from media_files import encoded
from segscore.audio import streams
from segscore.audio.reading import hash_content, measure_recording, read_blocks, read_samples
from segscore.errors import InputError
from segscore.records.utterances import Utterance
from segscore.settings.runtime import Reading

RATE = 16000


def signal(seconds, seed=0, rate=RATE):
    """Never repeats, and survives any codec. It starts loud, so its first frame is a large one."""
    times, rng = np.arange(round(seconds * rate)) / rate, np.random.default_rng(seed)
    tones = sum(np.sin(2 * np.pi * (f + 9 * times) * times) for f in rng.uniform(200, 1500, 5))
    return tones / 12 + (times < 0.2) * rng.normal(0, 0.05, len(times))


FIRST, SECOND = signal(1.5), signal(1.0, 1)
LONG = signal(6, 2)


def written(samples, container, subtype=None, rate=RATE):
    soundfile.write(buffer := io.BytesIO(), samples, rate, subtype, format=container)
    return buffer.getvalue()


@pytest.fixture
def load(tmp_path):
    def load(content, start=0.0, end=None, name="a.bin"):
        (tmp_path / name).write_bytes(content)
        return read_samples(Utterance("u", tmp_path / name, start=start, end=end), Reading())

    return load


@pytest.fixture
def read(load):
    def read(*arguments, **keys):
        samples, rate, _ = load(*arguments, **keys)
        return samples[:: rate // RATE]

    return read


def place(part, samples):
    """The second at which `part` is in `samples`. Its middle is used, and must be a close match."""
    middle = part[4000:8000]
    size = 1 << (len(samples) + 4000).bit_length()
    match = np.fft.irfft(np.fft.rfft(samples, size) * np.fft.rfft(middle, size).conj())
    at = int(match.argmax())
    assert np.corrcoef(samples[at : at + 4000], middle)[0, 1] > 0.9
    return (at - 4000) / RATE


def headerless(samples, rate=RATE):
    return encoded(samples, "mp3", "libmp3lame", rate, {"write_xing": "0"})


KINDS = {
    **{k: lambda s, k=k: written(s, k) for k in ("WAV", "FLAC", "MP3", "OGG", "AIFF", "NIST")},
    **{k: lambda s, k=k: written(s, k) for k in ("AU", "CAF", "W64", "RF64")},
    "24-bit WAV": lambda s: written(s, "WAV", "PCM_24"),
    "float WAV": lambda s: written(s, "WAV", "FLOAT"),
    "stereo FLAC": lambda s: written(np.stack([s, s], 1), "FLAC"),
    "Opus": lambda s: written(s, "OGG", "OPUS"),
    "tagged MP3": lambda s: encoded(s, "mp3", "libmp3lame") + b"TAG" + bytes(125),
    "M4A": lambda s: encoded(s, "ipod", "aac"),
    "WebM": lambda s: encoded(s, "webm", "libopus"),
    "video": lambda s: encoded(s, "mp4", "aac", video="mpeg4"),
    "Ogg FLAC": lambda s: encoded(s, "ogg", "flac"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_joined_files_are_read_whole_on_time_and_in_part(read, caplog, kind):
    first, second = KINDS[kind](FIRST), KINDS[kind](SECOND)
    samples = read(joined := first + second + first)
    assert len(samples) / RATE == pytest.approx(4, abs=0.002)
    assert place(SECOND, samples) == pytest.approx(1.5, abs=0.002)
    assert place(FIRST, read(joined, 2.4)) == pytest.approx(0.1, abs=0.002)
    assert len(read(first + first)) / RATE == pytest.approx(3, abs=0.002)
    assert not caplog.text


@pytest.mark.parametrize("container", ["MP3", "OGG", "WAV", "FLAC"])
def test_joined_files_may_differ_in_rate_and_channels(read, container):
    wide = np.stack([signal(1.0, 1, 32000)] * 2, axis=1)
    samples = read(written(FIRST, container) + written(wide, container, rate=32000))
    assert len(samples) / RATE == pytest.approx(2.5, abs=0.02)
    assert (place(FIRST, samples), place(SECOND, samples)) == pytest.approx((0, 1.5), abs=0.02)


def recounted(content, frames):
    at = content.index(b"Xing") + 8
    return content[:at] + struct.pack(">I", frames) + content[at + 4 :]


UNCOUNTED = {
    "no header": lambda: headerless(LONG),
    "two without": lambda: headerless(LONG[:48000]) + headerless(LONG[48000:]),
    "one with and one without": lambda: written(LONG[:48000], "MP3") + headerless(LONG[48000:]),
    "count too small": lambda: recounted(written(LONG, "MP3"), 20),
    "junk first": lambda: bytes(range(1, 200)) + headerless(LONG),
    "cut from a broadcast": lambda: headerless(np.append(LONG[:2000], LONG))[700:],
    "layer 2": lambda: encoded(LONG, "mp2", "mp2"),
    "in a WAV": lambda: encoded(LONG, "wav", "libmp3lame"),
}


@pytest.mark.parametrize("kind", UNCOUNTED)
def test_mpeg_audio_without_a_true_count_is_read_to_its_end(read, caplog, kind):
    samples = read(content := UNCOUNTED[kind](), name="a.mp3")
    assert 5.9 < len(samples) / RATE < 6.3
    late = place(LONG[80000:], samples)
    assert place(LONG[80000:], read(content, 4.5, name="a.mp3")) == pytest.approx(
        late - 4.5, abs=0.02 if kind == "count too small" else 1e-3
    )
    assert not caplog.text


def patched(content, marker, skip, value):
    at = content.index(marker) + skip
    return content[:at] + value + content[at + len(value) :]


def short_aiff():
    content = patched(written(LONG, "AIFF"), b"SSND", 4, struct.pack(">I", 32008))
    return patched(content, b"COMM", 10, struct.pack(">I", 16000))


FALSE_LENGTHS = {
    "FLAC": lambda: patched(written(LONG, "FLAC"), b"fLaC", 22, struct.pack(">I", 16000)),
    "24-bit WAV": lambda: patched(written(LONG, "WAV", "PCM_24"), b"data", 4, b"\0\x30\0\0"),
    "µ-law WAV": lambda: patched(written(LONG, "WAV", "ULAW"), b"data", 4, bytes(4)),
    "AU": lambda: patched(written(LONG, "AU"), b".snd", 8, struct.pack(">I", 32000)),
    "AIFF": short_aiff,
    "SPHERE": lambda: written(LONG, "NIST").replace(b"count -i 96000", b"count -i 16000"),
}


@pytest.mark.parametrize("kind", FALSE_LENGTHS)
def test_header_that_declares_too_little_is_not_believed(read, kind):
    np.testing.assert_allclose(read(content := FALSE_LENGTHS[kind]()), LONG, atol=0.02)
    np.testing.assert_allclose(read(content, 5, 5.5), LONG[80000:88000], atol=0.02)


@pytest.mark.parametrize(
    ("container", "codec"),
    [("ipod", "aac"), ("ipod", "alac"), ("webm", "libopus"), ("matroska", "aac"), ("mov", "aac")],
)
def test_times_allow_for_the_encoders_delay_whole_and_after_a_seek(
    read, tmp_path, container, codec
):
    content = encoded(LONG, container, codec)
    assert place(LONG, read(content)) == pytest.approx(0, abs=0.001)
    assert place(LONG[72000:], part := read(content, 4.5, 5.5)) == pytest.approx(0, abs=0.001)
    assert len(part) == RATE
    assert measure_recording(Utterance("u", tmp_path / "a.bin"), Reading()) == pytest.approx(
        6, abs=0.02
    )
    with pytest.raises(InputError, match=r"starts at 9 s, but the recording ends at 6\.0\d s"):
        read(content, 9)


def as_ffmpeg_plays(content):
    """The sound on FFmpeg's own clock: its start time, and its filter that follows time stamps."""
    with av.open(io.BytesIO(content)) as file:
        graph = av.filter.Graph()
        graph.link_nodes(
            graph.add_abuffer(template=file.streams.audio[0]),
            graph.add("asetpts", f"PTS-({file.start_time / av.time_base})/TB"),
            graph.add("aresample", f"{RATE}:osf=flt:async=1:min_hard_comp=0.005:first_pts=0"),
            graph.add("abuffersink"),
        ).configure()
        blocks = []
        for frame in file.decode(audio=0):
            graph.push(frame)
            with contextlib.suppress(av.BlockingIOError):
                while True:
                    blocks.append(graph.pull().to_ndarray()[0])
    return np.concatenate(blocks)


TIMINGS = {  # how the file is made, and how late its fifth second then is
    "late": ({"delay": 2}, 2),
    "a little late": ({"delay": 0.07}, 0.07),
    "gap": ({"move": lambda t: t + 1.5 * (t > 2)}, 1.5),
    "short gap": ({"move": lambda t: t + 0.03 * (t > 2)}, 0.03),
    "overlaps": ({"move": lambda t: t - 0.015 * ((t > 1) + (t > 2) + (t > 3))}, -0.045),
}


@pytest.mark.parametrize("timing", TIMINGS)
@pytest.mark.parametrize(("container", "codec"), [("matroska", "aac"), ("mp4", "libopus")])
def test_times_are_those_of_ffmpegs_clock(load, read, container, codec, timing):
    keys, late = TIMINGS[timing]
    content = encoded(LONG, container, codec, video="libx264", **keys)
    fifth = LONG[4 * RATE :]
    played = place(fifth, as_ffmpeg_plays(content))
    assert played == pytest.approx(4 + late, abs=0.01)
    assert place(fifth, read(content)) == pytest.approx(played, abs=0.003)
    assert place(fifth, read(content, 3.9 + late)) == pytest.approx(played - 3.9 - late, abs=0.003)
    assert load(content).damage is None


def test_stamps_that_wander_leave_the_sound_whole(read):
    rng = np.random.default_rng(0)
    steady = read(encoded(LONG, "webm", "libopus"))
    shaky = read(
        encoded(
            LONG, "webm", "libopus", move=lambda t: t + (0.1 < t < 5.5) * rng.uniform(-8, 8) / 1000
        )
    )
    assert np.array_equal(shaky, steady)


WITH_LENGTHS = {
    **{kind: make for kind, make in KINDS.items() if kind not in ("M4A", "video")},
    "M4A for streaming": lambda s: encoded(s, "mp4", "aac", options={"frag_duration": "500000"}),
    "Matroska": lambda s: encoded(s, "matroska", "aac", video="mpeg4"),
    "AVI": lambda s: encoded(s, "avi", "pcm_s16le", video="mpeg4"),
    "WMA": lambda s: encoded(s, "asf", "pcm_s16le"),
    "MPEG-TS": lambda s: encoded(s, "mpegts", "aac"),
}


@pytest.mark.parametrize("kind", WITH_LENGTHS)
def test_truncated_file_gives_its_start_and_the_damage(load, caplog, kind):
    content = WITH_LENGTHS[kind](LONG)
    assert load(content).damage is None
    cut = content[: 2 * len(content) // 3 + 7]
    assert load(cut, 0.2, 0.7).damage is None and not caplog.text
    samples, rate, damage = load(cut)
    assert 1.9 < len(samples) / rate < 4.5
    assert damage.startswith("truncated") and f"{len(samples) / rate:.2f} s" in damage
    assert f"a.bin: {damage}" in caplog.text


@pytest.mark.parametrize("kind", ["WAV", "24-bit WAV", "FLAC", "MP3", "AIFF", "NIST", "WebM"])
def test_damage_gives_the_declared_length(load, kind):
    content = KINDS[kind](LONG)
    assert "its header declares 6.0" in load(content[: len(content) // 2]).damage


@pytest.mark.parametrize("kind", ["MP3", "OGG", "Opus", "WebM", "FLAC"])
def test_damage_in_the_middle_is_told_by_the_last_block(load, tmp_path, kind):
    content = KINDS[kind](LONG)
    middle = 2 * len(content) // 3
    assert "damaged" in load(content[:middle] + b"\x55" * 50 + content[middle + 900 :]).damage
    *earlier, last = read_blocks(Utterance("u", tmp_path / "a.bin"), Reading(), seconds=1)
    assert "damaged" in last.damage and {block.damage for block in earlier} == {None}


def test_what_follows_damage_is_read_on_time(read):
    content = KINDS["FLAC"](LONG)
    samples = read(content[:20000] + content[21000:])
    assert place(LONG[80000:], samples) == pytest.approx(5, abs=0.001)


TRAILERS = [b"TAG" + b"x" * 125, bytes(5000), b"LYRICSBEGIN" + b"la " * 300 + b"000911LYRICS200"]


@pytest.mark.parametrize("kind", ["FLAC", "MP3", "OGG", "M4A", "WebM", "no count"])
def test_what_trails_the_sound_is_not_damage(load, caplog, kind):
    content = KINDS.get(kind, headerless)(FIRST)
    for trailer in TRAILERS:
        samples, rate, damage = load(content + trailer)
        assert damage is None and len(samples) / rate == pytest.approx(1.5, abs=0.15)
    assert not caplog.text


def ape_tag(header):
    """An APEv2 tag with a picture of 200 KB."""
    picture = b"cover.jpg\0" + np.random.default_rng(0).bytes(200_000)
    item = struct.pack("<II", len(picture), 2) + b"Cover Art (Front)\0" + picture

    def edge(flags):
        return b"APETAGEX" + struct.pack("<IIII", 2000, len(item) + 32, 1, flags) + bytes(8)

    return edge(0xA0000000) + item + edge(0x80000000) if header else item + edge(0)


@pytest.mark.parametrize(("container", "codec"), [("adts", "aac"), ("ac3", "ac3")])
def test_a_large_ape_tag_after_raw_frames_is_not_damage(load, caplog, container, codec):
    content = encoded(signal(1.5, rate=48000), container, codec, 48000)
    for tag in (ape_tag(True), ape_tag(False), ape_tag(True) + TRAILERS[0]):
        np.testing.assert_array_equal(load(content + tag).samples, load(content).samples)
    assert not caplog.text
    assert load(content[:-20] + ape_tag(True)).damage == load(content[:-20]).damage


@pytest.mark.skipif(not shutil.which("sox"), reason="needs sox")
@pytest.mark.parametrize("bits", ["16", "24"])
def test_a_caf_that_sox_wrote_to_a_pipe_is_whole(load, caplog, bits):
    command = ["sox", "-t", "wav", "-", "-b", bits, "-t", "caf", "-"]
    piped = subprocess.run(command, input=written(FIRST, "WAV"), capture_output=True, check=True)
    np.testing.assert_allclose(load(piped.stdout).samples, FIRST, atol=1e-4)
    assert len(load(2 * piped.stdout).samples) == 2 * len(FIRST)
    assert not caplog.text


def test_a_joined_file_that_ends_after_a_header_is_damaged(load):
    content = KINDS["CAF"](FIRST)
    assert "damaged" in load(content + content[:4096]).damage


def test_the_commonest_formats_are_read_without_pyav(tmp_path):
    for kind in ("WAV", "FLAC", "OGG", "Opus", "MP3"):
        (tmp_path / kind).write_bytes(KINDS[kind](FIRST))
    program = """
import pathlib, sys
from segscore.audio.reading import Reading, Utterance, read_samples, measure_recording
for path in pathlib.Path(sys.argv[1]).iterdir():
    read_samples(Utterance("u", path), Reading())
    read_samples(Utterance("u", path, start=1), Reading())
    assert measure_recording(Utterance("u", path), Reading()) == 1.5
assert "av" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program, tmp_path], check=True)


def test_limits_hold_for_every_container(read, monkeypatch):
    with pytest.raises(InputError, match="a rate of 500 Hz"):
        read(encoded(FIRST[:500], "matroska", "pcm_s16le", rate=500))
    with pytest.raises(InputError, match="over 3600 s without sound"):
        read(encoded(FIRST, "matroska", "flac", move=lambda t: t + 1e6 * (t > 0.5)))
    with pytest.raises(InputError, match=r"a\.bin: the audio file is damaged or cut short"):
        read(KINDS["M4A"](FIRST)[:2000])
    monkeypatch.setattr(streams, "MAX_STREAMS", 2)
    with pytest.raises(InputError, match="in over 2 pieces"):
        read(written(FIRST, "WAV") * 3)


@pytest.fixture
def server():
    """The address of a loopback server of our own, and the requests that it has had."""
    requests = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            self.send_error(404)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as own:
        threading.Thread(target=own.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{own.server_port}", requests
        own.shutdown()


def playlist(target):
    return f"#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:1.5,\n{target}\n#EXT-X-ENDLIST\n".encode()


def test_a_media_file_opens_no_other_file_and_no_address(read, tmp_path, server, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    address, requests = server
    (tmp_path / "other.aac").write_bytes(encoded(FIRST, "adts", "aac"))
    concat = b"ffconcat version 1.0\nfile other.aac\n"
    for content in (concat, playlist(tmp_path / "other.aac"), playlist(f"{address}/other.aac")):
        for name in ("a.m3u8", "a.mp3", "a.m4a"):
            with pytest.raises(InputError, match="this is a playlist"):
                read(content, name=name)
    with pytest.raises(InputError, match="no such file"):
        read_samples(Utterance("u", f"{address}/other.aac"), Reading())
    assert not requests
    # Left to itself, FFmpeg does follow them.
    with av.open(io.BytesIO(concat)) as followed:
        assert followed.streams.audio
    (tmp_path / "a.m3u8").write_bytes(playlist(f"{address}/other.aac"))
    with pytest.raises(av.FFmpegError):
        av.open("a.m3u8", options={"protocol_whitelist": "file,http,tcp"})
    assert requests


def test_recordings_in_an_archive_are_read_each_by_itself(tmp_path):
    wav, flac = written(FIRST, "WAV"), written(SECOND, "FLAC")
    second = b"b AUDIO\x02" + struct.pack("<H", len(flac)) + flac
    (tmp_path / "x.ark").write_bytes(b"a " + wav + second + b"c " + wav + b"d \0BFM ")
    offsets = np.cumsum([2, len(wav) + 2, len(second), len(wav) + 2])
    a, b, c, d = (Utterance("u", f"{tmp_path}/x.ark:{at}", kind="archive") for at in offsets)
    for utterance, expected in ((a, FIRST), (b, SECOND), (c, FIRST)):
        np.testing.assert_allclose(read_samples(utterance, Reading())[0], expected, atol=1e-4)
    assert hash_content(a, Reading()) == hash_content(c, Reading()) != hash_content(b, Reading())
    with pytest.raises(InputError, match="holds features"):
        read_samples(d, Reading())


@pytest.mark.parametrize("gain", [1, 0.5])
def test_channels_that_nearly_cancel_are_not_averaged(read, caplog, gain):
    noise = np.random.default_rng(0).normal(0, 0.002, len(FIRST))
    samples = read(written(np.stack([FIRST, noise - gain * FIRST], axis=1), "FLAC"))
    np.testing.assert_allclose(samples, FIRST, atol=1e-4)
    assert "a.bin: its channels nearly cancel" in caplog.text and "channel=0" in caplog.text


def test_unrelated_channels_or_a_silent_one_are_averaged_without_a_warning(read, caplog):
    for other in (FIRST[::-1], 0 * FIRST):
        samples = read(written(np.stack([FIRST, other], axis=1), "WAV"))
        np.testing.assert_allclose(samples, (FIRST + other) / 2, atol=1e-4)
    assert not caplog.text


def with_tracks(*signals):
    with av.open(buffer := io.BytesIO(), "w", "matroska") as file:
        tracks = [file.add_stream("flac", RATE, layout="mono") for _ in signals]
        for track, language in zip(tracks, ("eng", "fra"), strict=True):
            track.metadata["language"] = language
        for track, samples in zip(tracks, signals, strict=True):
            frame = av.AudioFrame.from_ndarray(np.float32([samples]), "flt", "mono")
            frame.sample_rate, frame.pts = RATE, 0
            file.mux([*track.encode(frame), *track.encode()])
    return buffer.getvalue()


def test_a_key_chooses_among_sound_tracks(tmp_path, caplog):
    (tmp_path / "a.mkv").write_bytes(with_tracks(FIRST, SECOND))
    (tmp_path / "a.wav").write_bytes(written(FIRST, "WAV"))
    video = Utterance("u", tmp_path / "a.mkv")
    for track, expected in enumerate((FIRST, SECOND)):
        np.testing.assert_allclose(
            read_samples(video, Reading(track=track))[0], expected, atol=1e-4
        )
    assert not caplog.text
    assert len(read_samples(video, Reading()).samples) == len(FIRST)
    assert "0 (eng), 1 (fra), only 0 is used. track=" in caplog.text
    assert hash_content(video, Reading(track=1)) != hash_content(video, Reading())
    with pytest.raises(InputError, match="track=1, but the file has 1"):
        read_samples(Utterance("u", tmp_path / "a.wav"), Reading(track=1))


@pytest.mark.parametrize("layout", ["3.0", "5.1", "7.1"])
@pytest.mark.parametrize(
    ("container", "codec"), [("wav", "pcm_s16le"), ("ogg", "libopus"), ("ipod", "aac")]
)
def test_a_channels_number_is_the_same_loudspeaker_in_every_format(
    tmp_path, container, codec, layout
):
    pitches = [40 + 10 * channel for channel in range(av.AudioLayout(layout).nb_channels)]
    tones = np.sin(2 * np.pi * np.outer(pitches, np.arange(24000)) / 48000) / 5
    with av.open(str(tmp_path / "a"), "w", container) as file:
        track = file.add_stream(codec, 48000, layout=layout)
        frame = av.AudioFrame.from_ndarray(np.float32(tones), "fltp", layout)
        frame.sample_rate = 48000
        file.mux([*track.encode(frame), *track.encode()])
    for channel, pitch in enumerate(pitches):
        samples, rate, _ = read_samples(Utterance("u", tmp_path / "a"), Reading(channel=channel))
        assert np.abs(np.fft.rfft(samples, rate)).argmax() == pytest.approx(pitch, abs=2)
