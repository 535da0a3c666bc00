import base64
import html
import io
import itertools
import json
import re
import shutil
import tracemalloc

import numpy as np
import pytest
import soundfile
from PIL import Image
from scipy.cluster.hierarchy import cophenet, fcluster, linkage
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import pdist, squareform

from segscore.errors import InputError
from segscore.report.distances import order_by_tree
from segscore.report.neighbourhoods import ClassTree

ROWS = [
    ("u1", "ann", "a b c d", "a b c d"),
    ("u2", "bob", "a b c d", "a x c"),
    ("u3", "bob", "b", "x"),
]


def table(page, name):
    body = re.search(f'<table id="{name}">(.*?)</table>', page.read_text("utf-8"), re.S)[1]
    rows = (re.findall("<td.*?>(.*?)</td>", row, re.S) for row in body.split("<tr>"))
    return [[html.unescape(re.sub("<.*?>", "", c)) for c in row] for row in rows if row]


def embedded(page, kind):
    found = re.findall(f'"data:{kind};base64,(.*?)"', page.read_text("utf-8"))
    return [io.BytesIO(base64.b64decode(content)) for content in found]


def test_decode_page_ranks_speakers_confusions_and_utterances(runs):
    page = runs.page(runs.speech(ROWS))
    assert [row[:3] for row in table(page, "speakers")] == [
        ["bob", "5", "60.0%"],
        ["ann", "4", "0.0%"],
    ]
    assert [row[:3] for row in table(page, "confusions")] == [
        ["b", "x", "2"],
        ["d", "nothing", "1"],
    ]
    assert re.findall("<h3>(.*?)</h3>", page.read_text("utf-8")) == ["u2", "u3", "u1"]


def test_page_counts_characters_when_the_run_did(runs):
    page = runs.page(runs.speech([("u", "li", "你好 世界", "你 好 世间")], error_rate="cer"))
    assert table(page, "speakers")[0][:3] == ["li", "4", "25.0%"]


@pytest.mark.parametrize(("rate", "kept"), [(8000, 8000), (44_100, 16_000)])
def test_clip_and_spectrogram_show_the_recordings_tone(runs, rate, kept):
    page = runs.page(runs.speech(ROWS[:1], rate=rate))
    samples, found = soundfile.read(embedded(page, "audio/flac")[0])
    assert (found, len(samples)) == (kept, 2.5 * kept)
    assert np.abs(np.fft.rfft(samples)).argmax() == 2500
    brightness = np.asarray(Image.open(embedded(page, "image/jpeg")[0]).convert("L")).mean(1)
    hertz = (1 - brightness.argmax() / len(brightness)) * kept / 2
    assert hertz == pytest.approx(1000, abs=130)


def test_long_recording_is_cut_to_the_stretch_round_its_weakest_word(runs):
    text = " ".join(["a"] * 500 + ["weakest"] + ["a"] * 500)
    page = runs.page(runs.speech([("u", None, text, text)], "align", rate=8000))
    assert soundfile.info(embedded(page, "audio/flac")[0]).duration == 8
    assert 'title="weakest: 250.00' in page.read_text("utf-8")
    assert page.stat().st_size < 300_000


@pytest.mark.parametrize("gone", ["corpus", "corpus/tone.wav"])
def test_page_says_why_when_the_audio_has_moved(runs, gone):
    folder = runs.speech(ROWS)
    shutil.move(runs.root / gone, runs.root / "elsewhere")
    text = runs.page(folder).read_text("utf-8")
    assert text.count("No audio: ") == text.count("tier tier-words") == 3
    assert "<audio" not in text


@pytest.mark.parametrize(
    "rows", [[], [("u", None, None, "")], [("u", None, "a", "")], [("u", "s", "", "a")]]
)
def test_page_is_written_for_runs_with_nothing_to_score(runs, rows):
    folder = runs.speech(rows)
    runs.table(folder / "failed.tsv", ("id", "reason"), ("lost", "the audio is empty"))
    assert "the audio is empty" in runs.page(folder).read_text("utf-8")


def test_page_size_and_memory_do_not_grow_with_the_results(runs):
    folder = runs.speech(ROWS)
    results, peaks, sizes = (folder / "results.jsonl").read_text(), [], []
    shutil.rmtree(runs.root / "corpus")
    for copies in (10, 20, 400):  # the first also pays for imports
        (folder / "results.jsonl").write_text(results * copies)
        tracemalloc.start()
        sizes.append(runs.page(folder).stat().st_size)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert sizes[2] < sizes[1] + 200
    assert peaks[2] < peaks[1] + 200_000


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("results.jsonl", '{"id": "u"}', "results.jsonl:1: .*damaged"),
        ("results.jsonl", '\n{"id": "u', "results.jsonl:2: .*damaged"),
        ("results.jsonl", None, "cannot be read"),
        ("metrics.json", None, "has not finished"),
        ("metrics.json", "[1]", "damaged"),
        ("config.yaml", "a: !!python/name:os.getcwd", "damaged"),
        ("failed.tsv", "id\treason\nu\n", "failed.tsv:2: the row has 1 cells"),
    ],
)
def test_damaged_run_folder_is_refused_by_file_and_line(runs, name, content, message):
    folder = runs.speech(ROWS)
    (folder / name).unlink() if content is None else (folder / name).write_text(content)
    with pytest.raises(InputError, match=message):
        runs.page(folder)


def scattered(count):
    return [f"w{i}" for i in range(count)], pdist(np.random.default_rng(0).random((count, 2)))


@pytest.mark.parametrize("form", ["matrix", "neighbours"])
@pytest.mark.parametrize("count", [12, 400])
def test_distance_page_lists_the_closest_pairs_and_homophones_apart(runs, form, count):
    words, gaps = scattered(count)
    gaps[0] = 0
    cells = squareform(gaps)
    folder = runs.matrix(words, cells)
    if form == "neighbours":
        (folder / "matrix.npy").unlink()
        near = [
            (words[i], words[j], cells[i, j])
            for i in range(count)
            for j in cells[i].argsort()[:10]
            if i != j
        ]
        runs.table(folder / "neighbours.tsv", ("word", "neighbour", "distance"), *near)
    page, pairs = runs.page(folder), list(itertools.combinations(words, 2))
    expected = [set(pairs[index]) for index in gaps.argsort()[1:21]]
    assert [set(row[:2]) for row in table(page, "pairs")[:20]] == expected
    assert table(page, "homophones") == [["w0, w1"]]
    assert page.stat().st_size < 600_000


def test_tree_order_keeps_every_single_linkage_cluster_together():
    _, gaps = scattered(60)
    order = order_by_tree(squareform(gaps))
    for count in range(1, 60):
        labels = fcluster(linkage(gaps, "single"), count, "maxclust")[order]
        assert len(list(itertools.groupby(labels))) == count


def test_distances_along_the_tree_equal_scipys_cophenetic_ones(runs):
    words, gaps = scattered(50)
    tree = minimum_spanning_tree(squareform(gaps)).tocoo()
    edges = [(words[i], words[j], gap) for i, j, gap in zip(*tree.coords, tree.data, strict=True)]
    folder = runs.classes([(word, i % 3 // 2) for i, word in enumerate(words)], edges)
    expected = squareform(cophenet(linkage(gaps, "single")))[::3, ::3]
    assert ClassTree(folder / "tree.tsv").measure_between(words[::3], words[::3]) == pytest.approx(
        expected
    )
    assert [row[:2] for row in table(runs.page(folder), "classes")] == [["0", "34"], ["1", "16"]]


def test_second_word_list_is_paired_with_the_first(runs):
    folder = runs.matrix(["a", "b", "c"], [[3, 1, np.inf], [5, np.nan, 2]], ["x", "y"])
    assert table(runs.page(folder), "pairs")[:2] == [["x", "b", "1"], ["y", "c", "2"]]


def test_matrix_that_does_not_fit_its_words_is_refused(runs):
    with pytest.raises(InputError, match="does not fit 2 by 2"):
        runs.page(runs.matrix(["a", "b"], [[0]]))


def test_sweep_chart_places_points_by_setting_and_metric(runs):
    rows = [(1, "p1", 20, 0.1, ""), (2, "p2", 10, 0.2, ""), (3, "p3", 40, 0.4, "")]
    text = runs.page(runs.sweep(["beam"], *rows, ("", "p4", 0, "", "too small"))).read_text("utf-8")
    dots = re.findall(r'<circle cx="(.*?)" cy="(.*?)".*?<title>(p\d)', text)
    (x1, y1), (x2, y2), (x3, y3) = (map(float, d[:2]) for d in sorted(dots, key=lambda d: d[2]))
    assert (x3 - x1) / (x1 - x2) == pytest.approx(2, rel=0.01) == (y2 - y3) / (y1 - y2)
    assert x3 > x1 and y3 < y1
    assert "too small" in text


@pytest.mark.parametrize("values", [["inf", "5"], ["1e-9", "1"], ["a", ""], ["3", "3"], []])
def test_sweep_page_takes_any_values(runs, values):
    rows = [(1, "p", value, 0.5, "") for value in values]
    text = runs.page(runs.sweep(["key"], *rows, ("", "q", 1, "", "failed"))).read_text("utf-8")
    assert text.count("<circle") == len(values)


def test_model_page_shows_its_metrics_and_its_evaluation(runs):
    folder = runs.folder("train", {"family": "stm"}, units=1234)
    assert "1,234" in runs.page(folder).read_text("utf-8")
    runs.speech(ROWS).rename(folder / "test")
    assert len(table(runs.page(folder), "speakers")) == 2


def test_training_page_lists_each_stage_beside_its_test(runs):
    sizes = {"features": 39, "units": 41, "trajectories": 90, "states": 4321}
    stages = [{"stage": n, "log_likelihood": x, **sizes} for n, x in (("a", -7.5), ("b", None))]
    folder = runs.folder("train", stages=stages)
    runs.speech(ROWS).rename(folder / "test")
    page = runs.page(folder)
    assert [row[:6] for row in table(page, "stages")] == [
        ["a", "-7.5", "39", "41", "90", "4,321"],
        ["b", "–", "39", "41", "90", "4,321"],
    ]
    assert len(table(page, "speakers")) == 2
    (folder / "metrics.json").write_text('{"command": "train", "stages": [1]}')
    with pytest.raises(InputError, match=r"metrics\.json: .*damaged"):
        runs.page(folder)


def test_many_speakers_are_folded_below_the_worst_ten(runs):
    rows = [(f"u{n}", f"s{n}", "a " * n, "a " * (n - 1)) for n in range(1, 41)]
    page = runs.page(runs.speech(rows))
    assert [row[0] for row in table(page, "speakers")] == [f"s{n}" for n in range(1, 11)]
    assert len(table(page, "more-speakers")) == 30
    assert "The median has 4.8%. The best has 2.5%." in page.read_text("utf-8")


def test_alignment_page_plays_its_doubtful_stretches_and_guessed_words(runs):
    text = "a b c d e f g h i j k l m n o p zork r s t"
    folder = runs.speech([("u", "s", text, text)], "align")
    record = json.loads((folder / "results.jsonl").read_text())
    record["flags"] = [{"word": n, "reason": "poor fit"} for n in (2, 3, 4, 9)]
    record["unmatched"] = [{"symbol": "", "start": 10.0, "duration": 0.4, "score": 0}]
    (folder / "results.jsonl").write_text(json.dumps(record))
    (folder / "guesses.txt").write_text("zork\tZ AO R K\nzork\tZ ER K\n")
    page = runs.page(folder)
    assert re.findall('"badge">(.*?)<', page.read_text("utf-8")) == [
        "poor fit, at 1.0 to 2.5 s",
        "poor fit, at 4.5 to 5.0 s",
        "sound with no words, at 10.0 to 10.4 s",
        "zork",
    ]
    assert "Z AO R K, or Z ER K" in page.read_text("utf-8")
    seconds = [soundfile.info(clip).duration for clip in embedded(page, "audio/flac")]
    assert seconds == pytest.approx([3.5, 3, 3, 3, 8], abs=0.01)
