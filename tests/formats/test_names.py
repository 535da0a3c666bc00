import unicodedata

from hypothesis import example, given
from hypothesis import strategies as st

from segscore.formats.names import safe_names

PIECES = [
    "..",
    ".",
    "/",
    "\\",
    "a",
    "A",
    "é",
    "e\u0301",
    " ",
    "\0",
    "~",
    "con",
    "长" * 90,
    ":",
    "_",
]


def test_ordinary_ids_are_their_own_file_names():
    ids = ["an391-mjwl-b", "BAC009S0002W0122", "你好", "take 2 (final)", "v1.2"]
    assert safe_names(ids) == {name: name for name in ids}


@example({"../x", "/x", "", "..", "a", "A", "NUL", "\udcff"})
@given(st.sets(st.lists(st.sampled_from(PIECES), max_size=3).map("".join), max_size=12))
def test_any_ids_get_files_of_their_own_inside_the_folder(tmp_path_factory, ids):
    folder = tmp_path_factory.mktemp("names")
    names = safe_names(ids)
    for name in names.values():
        (folder / f"{name}.TextGrid").touch(exist_ok=False)
        assert not name.startswith(".") and name.lower() not in ("con", "nul")
    # As macOS and Windows compare names.
    seen = {unicodedata.normalize("NFD", path.name).lower() for path in folder.iterdir()}
    assert len(seen) == len(ids)
