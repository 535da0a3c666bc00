import os
import shlex
import struct
import tempfile

import numpy as np
import pytest
import soundfile

from segscore.audio import sndfile, sources
from segscore.audio.flac import decode_short_flac
from segscore.audio.reading import hash_content, read_blocks, read_sample_rate, read_samples
from segscore.errors import InputError, UnreadableError
from segscore.records.utterances import Utterance
from segscore.settings.runtime import Reading

RATE = 16000
TIMES = np.arange(2 * RATE) / RATE
SWEEP = np.round(16384 * np.sin(2 * np.pi * (200 + 150 * TIMES) * TIMES)) / 32768
PCM = (SWEEP * 32768).astype("<i2")


def read(path, start=0.0, end=None, **reading):
    return read_samples(Utterance("u", path, start=start, end=end), Reading(**reading))[0]


def wav(data, claimed=None, rate=RATE, after=b""):
    claimed = len(data) if claimed is None else claimed
    layout = struct.pack("<4sIHHIIHH", b"fmt ", 16, 1, 1, rate, 2 * rate, 2, 16)
    riff = struct.pack("<4sI4s", b"RIFF", min(claimed + 36 + len(after), 2**32 - 1), b"WAVE")
    return riff + layout + struct.pack("<4sI", b"data", claimed) + data + after


def sphere(data, coding="pcm", order="01"):
    header = (
        f"NIST_1A\n   1024\nsample_count -i {len(PCM)}\nsample_n_bytes -i 2\nchannel_count -i 1\n"
        f"sample_byte_format -s2 {order}\nsample_rate -i {RATE}\n"
        f"sample_coding -s{len(coding)} {coding}\nend_head\n"
    )
    return header.encode().ljust(1024) + data


@pytest.fixture
def saved(tmp_path):
    def save(content, name="a.wav", subtype=None, rate=RATE):
        if isinstance(content, bytes):
            (tmp_path / name).write_bytes(content)
        else:
            soundfile.write(tmp_path / name, content, rate, subtype)
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    ("name", "subtype", "error"),
    [
        *(("a.wav", kind, 1e-7) for kind in ("PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")),
        *(("a.wav", kind, 0.01) for kind in ("PCM_U8", "ULAW", "ALAW")),
        *((name, "PCM_16", 1e-7) for name in ("a.flac", "a.aiff", "a.nist", "a.rf64")),
        ("a.flac", "PCM_24", 1e-7),
        ("a.nist", "ULAW", 0.01),
        ("a.ogg", "VORBIS", 0.02),
        ("a.ogg", "OPUS", 0.02),
        ("a.mp3", None, 0.02),
    ],
)
def test_every_format_gives_the_signal_whole_in_blocks_and_in_part(
    saved, caplog, name, subtype, error
):
    path = saved(SWEEP if subtype in ("FLOAT", "DOUBLE") else PCM, name, subtype)
    utterance = Utterance("u", path)
    samples, rate, _ = read_samples(utterance, Reading())
    assert (samples.dtype, rate, read_sample_rate(utterance, Reading())) == (np.float32, RATE, RATE)
    assert np.std(samples - SWEEP) < error
    blocks = [block.samples for block in read_blocks(utterance, Reading(), seconds=0.3)]
    assert max(map(len, blocks)) == 4800
    np.testing.assert_allclose(np.concatenate(blocks), samples, atol=1e-6)
    assert np.std(read(path, 1.25, 1.5) - SWEEP[20000:24000]) < error
    assert not caplog.text


ODD_HEADERS = {
    "length 0": wav(PCM.tobytes(), 0),
    "length too small": wav(PCM.tobytes(), 4096),
    "sox's length": wav(PCM.tobytes(), 0x7FFFF000),
    "ffmpeg's length": wav(PCM.tobytes(), 0xFFFFFFFF),
    "tags after the audio": wav(PCM.tobytes(), after=b"LIST\x0c\0\0\0INFOISFT\0\0\0\0"),
    "sphere named wav": sphere(PCM.tobytes()),
    "big-endian sphere": sphere(PCM.byteswap().tobytes(), order="10"),
}


@pytest.mark.parametrize("kind", ODD_HEADERS)
def test_streamed_or_unusual_header_gives_exactly_the_audio(saved, caplog, kind):
    assert np.array_equal(read(saved(ODD_HEADERS[kind])), SWEEP)
    assert not caplog.text


def test_streamed_flac_without_a_length_is_read_to_its_end(saved, caplog):
    content = bytearray(saved(PCM, "a.flac").read_bytes())
    content[22:26] = bytes(4)
    assert np.array_equal(read(saved(bytes(content), "a.flac")), SWEEP)
    assert not caplog.text


@pytest.mark.parametrize("rate", [4000, 11025, 44100, 192000])
def test_audio_comes_at_its_own_rate(saved, rate):
    assert read_samples(Utterance("u", saved(PCM, "a.flac", rate=rate)), Reading())[1] == rate


def test_float_audio_on_the_16_bit_scale_is_brought_to_full_scale(saved):
    assert np.array_equal(read(saved(SWEEP * 32768, subtype="FLOAT")), SWEEP)


def test_stereo_is_averaged_unless_a_channel_is_chosen(saved):
    path = saved(np.stack([PCM, PCM[::-1]], axis=1), "a.flac")
    assert np.array_equal(read(path), (SWEEP + SWEEP[::-1]) / 2)
    assert np.array_equal(read(path, channel=1), SWEEP[::-1])
    with pytest.raises(InputError, match="channel=2, but the audio has 2"):
        read(path, channel=2)
    assert np.array_equal(read(saved(np.stack([PCM, -PCM], axis=1))), SWEEP)


def test_an_utterance_has_its_own_channel_unless_the_key_names_one(saved):
    right = Utterance("u", saved(np.stack([PCM, PCM[::-1]], axis=1)), channel=1)
    assert np.array_equal(read_samples(right, Reading())[0], SWEEP[::-1])
    assert np.array_equal(read_samples(right, Reading(channel=0))[0], SWEEP)
    assert hash_content(right, Reading()) != hash_content(right, Reading(channel=0))


UNUSABLE = {
    "the audio file is empty": b"",
    "the audio is empty": wav(b""),
    "damaged or cut short": wav(b"")[:30],
    "every sample is zero": wav(bytes(8000)),
    "every sample is the same": wav(b"\x10\x01" * 4000),
    "a rate of 1 Hz": wav(PCM.tobytes(), rate=1),
    "not readable as WAV": b"<html>Not found</html>",
    "file is damaged": b"\0\0\0\x20ftypM4A " + bytes(40),
    "git lfs pull": b"version https://git-lfs.github.com/spec/v1\n",
    "sph2pipe": sphere(b"ajkg", "pcm,embedded-shorten-v2.00"),
    "NaN or infinite": np.append(SWEEP, np.nan),
    "has NaN": np.append(np.inf, SWEEP),
}


@pytest.mark.parametrize("cause", UNUSABLE)
def test_unusable_audio_is_refused_with_its_name_and_cause(saved, cause):
    with pytest.raises(InputError, match=f"a.wav: .*{cause}"):
        read(saved(UNUSABLE[cause], subtype="FLOAT"))


@pytest.mark.parametrize("name", ["a.wav", "a.flac", "a.nist", "a.mp3", "a.ogg"])
def test_truncated_audio_gives_its_start_with_a_warning(saved, caplog, name):
    noise = np.random.default_rng(0).normal(0, 0.1, 4 * RATE)
    whole = read(path := saved(noise, name))
    samples = read(saved(path.read_bytes()[: path.stat().st_size * 2 // 3], name))
    assert 0.3 < len(samples) / len(whole) < 0.7
    np.testing.assert_allclose(samples, whole[: len(samples)], atol=1e-5)
    assert f"{name}: truncated" in caplog.text


def test_clipped_audio_is_used_with_a_warning_and_loud_audio_without(saved, caplog):
    assert read(saved(1.999 * SWEEP)).max() > 0.99
    assert not caplog.text
    assert len(read(saved(np.clip(5 * SWEEP, -1, 1)))) == len(SWEEP)
    assert "clipped" in caplog.text


def test_segment_may_overshoot_its_recording_but_not_start_after_it(saved, caplog):
    path = saved(PCM)
    assert np.array_equal(read(path, 1, 2.2), SWEEP[RATE:]) and not caplog.text
    assert np.array_equal(read(path, 1, 9), SWEEP[RATE:]) and "ends at 9 s" in caplog.text
    with pytest.raises(InputError, match=r"starts at 3 s, but the recording ends at 2\.00 s"):
        read(path, 3, 4)


def test_command_runs_only_when_allowed_and_once_for_all_its_segments(saved, tmp_path):
    log, path = tmp_path / "runs", saved(wav(PCM.tobytes(), 0))
    command = f"echo run >> {shlex.quote(str(log))}; cat {shlex.quote(str(path))} |"
    halves = [Utterance("u", command, start=at, end=at + 1, kind="pipe") for at in (0, 1)]
    for reader in (read_samples, read_sample_rate, hash_content):
        with pytest.raises(InputError, match="allow_pipes=true"):
            reader(halves[0], Reading())
    assert not log.exists()
    parts = [read_samples(half, Reading(allow_pipes=True))[0] for half in halves]
    assert np.array_equal(np.concatenate(parts), SWEEP)
    assert log.read_text() == "run\n"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("echo no tape >&2; exit 3 |", "status 3: no tape"),
        ("true |", "wrote nothing"),
        ("head -c 3000000 /dev/zero |", "wrote more than"),
    ],
)
def test_failed_command_is_reported_with_what_it_said(monkeypatch, command, message):
    monkeypatch.setattr(sources, "MAX_PIPE_BYTES", 1 << 20)
    with pytest.raises(InputError, match=message):
        read_samples(Utterance("u", command, kind="pipe"), Reading(allow_pipes=True))


def test_content_hash_follows_bytes_span_and_channel_but_not_names(saved):
    def digest(path, end=None, channel=None):
        return hash_content(Utterance(path.name, path, end=end), Reading(channel=channel))

    first, copy, other = saved(PCM), saved(PCM, "b.wav"), saved(PCM[::-1], "c.wav")
    assert digest(first) == digest(copy)
    assert len({digest(first), digest(other), digest(first, 1), digest(first, channel=0)}) == 4


def test_fast_flac_decoder_equals_libsndfile_and_declines_a_damaged_file(saved):
    def decoded(path):
        with sources.open_regular(str(path)) as file:
            return decode_short_flac(file, path.stat().st_size)

    noise = np.random.default_rng(0).integers(-32768, 32768, 12345).astype(np.int16)
    for samples in (PCM, noise, noise[:1]):
        path = saved(samples, "a.flac")
        assert np.array_equal(decoded(path).read(0, 10**6)[:, 0], soundfile.read(path)[0])
    content = bytearray(saved(PCM, "a.flac").read_bytes())
    content[len(content) // 2] ^= 0x10
    assert decoded(saved(bytes(content), "a.flac")) is None


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="needs Linux")
def test_a_commands_output_has_no_name_that_could_be_left_behind():
    with sources.run_command("echo sound |") as output:
        assert os.fstat(output.fileno()).st_nlink == 0


def test_without_proc_a_commands_output_is_read_by_name_and_deleted(saved, tmp_path, monkeypatch):
    command = f"cat {shlex.quote(str(saved(PCM)))} |"
    (temporary := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(sources, "_OPEN_FILES", str(tmp_path / "absent"))
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    for start, end in (0, None), (0, 1), (1, 2):
        utterance = Utterance("u", command, start=start, end=end, kind="pipe")
        samples = read_samples(utterance, Reading(allow_pipes=True)).samples
        assert np.array_equal(samples, SWEEP[start * RATE : (end or 2) * RATE])
    assert len(list(temporary.iterdir())) == 1  # for further segments
    sources._run_once.cache_clear()
    assert not list(temporary.iterdir())


@pytest.mark.parametrize("name", ["a.flac", "a.ogg", "a.mp3", "a.aiff"])
def test_the_samples_are_the_same_where_libsndfile_takes_no_descriptor(saved, monkeypatch, name):
    expected = read(path := saved(PCM, name), 0.5)
    monkeypatch.setattr(sndfile, "_SHARES_DESCRIPTORS", False)
    assert np.array_equal(read(path, 0.5), expected)


def test_only_what_the_system_did_not_deliver_is_worth_another_attempt(saved, tmp_path):
    failing = Utterance("u", "exit 3 |", kind="pipe")
    for reader in (read_samples, hash_content):
        for utterance in (Utterance("u", tmp_path / "absent.wav"), failing):
            with pytest.raises(UnreadableError):
                reader(utterance, Reading(allow_pipes=True))
    with pytest.raises(InputError) as raised:
        read(saved(b"<html>Not found</html>"))
    assert not isinstance(raised.value, UnreadableError)


def test_content_hash_is_the_one_that_run_folders_have_stored(saved):
    utterance = Utterance("u", saved(wav(bytes(range(256)))), start=0.001, end=0.005)
    stored = "21c76ce504b26ea6671122511f631e2daefa74b23ff2f221f5fec395317696c1"
    assert hash_content(utterance, Reading()) == stored
