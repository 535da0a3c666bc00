import itertools
import json
import shutil

import pytest

MARKUP = "\"'></title></script><img/src=x.png/onerror=alert(1)>{{7*7}}"


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="needs the playwright package")
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("needs Chromium (on Debian: apt install chromium)")
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        yield browser
        browser.close()


@pytest.fixture
def visit(browser):
    """Opens a page. The test fails if it logs, throws or asks for anything outside itself."""
    tab, events, pages = browser.new_page(), [], []
    tab.on("console", lambda message: events.append(message.text))
    tab.on("pageerror", lambda error: events.append(str(error)))
    tab.on("request", lambda request: events.append(request.url))

    def opened(path):
        pages.append(path.as_uri())
        tab.goto(pages[-1])
        return tab

    yield opened
    tab.close()
    assert [event for event in events if not event.startswith("data:")] == pages


def test_play_button_plays_one_clip_at_a_time_and_stops_it(runs, visit):
    text = "a b c d e f g h i j k l m n o"
    tab = visit(runs.page(runs.speech([(name, "s", text, text) for name in "uv"])))
    buttons, clips = tab.locator("button"), tab.locator("audio")
    buttons.first.click()
    tab.wait_for_function("() => document.querySelector('audio').currentTime > 0.1")
    assert buttons.first.get_attribute("aria-pressed") == "true"
    assert clips.first.evaluate("audio => audio.duration") == pytest.approx(8)
    buttons.last.click()
    assert clips.evaluate_all("all => all.map(audio => audio.paused)") == [True, False]
    buttons.last.click()
    assert clips.last.evaluate("audio => audio.paused")


def test_clicking_a_word_plays_that_word(runs, visit):
    tab = visit(runs.page(runs.speech([("u", "s", None, "a b c d e f g h i j k l m n")])))
    tab.locator(".tier-words span", has_text="e").click()
    assert tab.locator("audio").evaluate("audio => audio.currentTime") >= 1.99
    tab.wait_for_function("() => document.querySelector('audio').paused")
    assert 2.49 <= tab.locator("audio").evaluate("audio => audio.currentTime") < 7


def test_each_hit_plays_with_a_second_on_either_side(runs, visit):
    tab = visit(runs.page(runs.hits("u", "a b c d e f g")))
    buttons, clips = tab.locator("button"), tab.locator("audio")
    assert buttons.count() == 7
    buttons.nth(3).click()
    tab.wait_for_function("() => document.querySelectorAll('audio')[3].currentTime > 0.1")
    assert clips.nth(3).evaluate("audio => audio.duration") == pytest.approx(2.5, abs=0.2)


@pytest.mark.parametrize(
    "kind", ["decode", "align", "spot", "distance", "classes", "sweep", "train"]
)
def test_users_text_stays_text_on_every_page(runs, visit, kind):
    row = (MARKUP, MARKUP, f"{MARKUP} a", f"b {MARKUP}")
    sizes = dict.fromkeys(("features", "units", "trajectories", "states"), 3)
    stage = {"stage": MARKUP, "log_likelihood": -1.0, **sizes}
    folder = {
        "decode": lambda: runs.speech([row]),
        "align": lambda: runs.speech([row], "align"),
        "spot": lambda: runs.hits(MARKUP, f"{MARKUP} a"),
        "distance": lambda: runs.matrix([MARKUP, "a"], [[0, 1], [1, 0]]),
        "classes": lambda: runs.classes([(MARKUP, MARKUP), ("a", 1)], [(MARKUP, "a", 1)]),
        "sweep": lambda: runs.sweep(
            [MARKUP], (1, MARKUP, MARKUP, 0.1, ""), ("", "", "", "", MARKUP)
        ),
        "train": lambda: runs.folder("train", {MARKUP: MARKUP}, stages=[stage]),
    }[kind]()
    tab = visit(runs.page(folder))
    assert MARKUP in tab.inner_text("main")
    assert tab.locator("script").count() == 1
    assert tab.locator("img:not([src^='data:'])").count() == 0
    assert tab.evaluate("() => [...document.images].every(image => image.naturalWidth > 0)")


@pytest.mark.parametrize("width", [500, 1400])
def test_labels_of_fast_speech_are_whole_and_apart(runs, visit, width):
    text = "it was of the extraordinary in a 研究 to be " * 5
    folder = runs.speech([("u", "s", None, text)])
    record = json.loads((folder / "results.jsonl").read_text())
    for span in record["words"]:
        span["start"], span["duration"] = 0.35 * span["start"], 0.175
    (folder / "results.jsonl").write_text(json.dumps(record | {"duration": 8, "phones": []}))
    tab = visit(runs.page(folder))
    tab.set_viewport_size({"width": width, "height": 800})
    labels, tier = tab.locator(".tier-words bdi"), tab.locator(".tier-words").bounding_box()
    assert labels.all_inner_texts() == text.split()[:46]
    boxes = labels.evaluate_all("all => all.map(each => each.getBoundingClientRect().toJSON())")
    assert all(
        tier["x"] - 1 <= b["left"] < b["right"] <= tier["x"] + tier["width"] + 1 for b in boxes
    )
    for a, b in itertools.combinations(boxes, 2):
        assert a["right"] <= b["left"] or a["bottom"] <= b["top"] or b["bottom"] <= a["top"]


@pytest.mark.parametrize("kind", ["decode", "align", "spot", "distance"])
def test_names_neither_wrap_nor_scroll_at_1300_pixels(runs, visit, kind):
    name, word = "interview-2024-03-12-session-04-speaker-B", "great-great-grandmother"
    row = (name, name, f"{word} a", f"b {word}")
    folder = {
        "decode": lambda: runs.speech([row]),
        "align": lambda: runs.speech([row], "align"),
        "spot": lambda: runs.hits(name, f"{word} a"),
        "distance": lambda: runs.matrix([name, word], [[0, 1], [1, 0]]),
    }[kind]()
    tab = visit(runs.page(folder))
    tab.set_viewport_size({"width": 1300, "height": 800})
    cells = tab.locator("td:visible", has_text=name)
    lines = """all => all.map(cell => {
        const text = document.createRange();
        text.selectNodeContents(cell);
        return text.getBoundingClientRect().height;
    })"""
    assert 0 < max(cells.evaluate_all(lines)) < 24
    hidden = "all => all.filter(each => each.scrollWidth > each.clientWidth + 1).length"
    assert tab.locator("html, section, td:visible").evaluate_all(hidden) == 0
