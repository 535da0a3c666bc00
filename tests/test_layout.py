import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import segscore

ROOT = Path(__file__).resolve().parents[1]
LAYERS = """
    version errors settings kernels records formats lexicons text lm g2p audio corpora runtime
    features models graphs vocabulary distance decoding alignment assessment recognition spotting
    outputs training discovery report checking commands cli __main__ __init__
""".split()  # noqa: SIM905


def test_imports_point_down_the_layers():
    package, upward = ROOT / "engine/segscore", []
    for file in package.rglob("*.py"):
        own = LAYERS.index(file.relative_to(package).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("segscore."):
                layer = node.module.split(".")[1]
                upward += [f"{file}: {node.module}"] * (LAYERS.index(layer) > own)
    assert not upward


def test_no_imports_form_a_cycle():
    """Imports inside functions count, and so do the packages that an import runs on its way."""
    files = {
        file.relative_to(ROOT / "engine").with_suffix("").parts: file
        for file in (ROOT / "engine/segscore").rglob("*.py")
    }
    files = {name[:-1] if name[-1] == "__init__" else name: file for name, file in files.items()}
    imports = {name: set() for name in files}
    for own, file in files.items():
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{file} has a relative import"
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for alias in node.names:
                    name = tuple((prefix + alias.name).split("."))
                    chain = [name[:n] for n in range(1, len(name) + 1) if name[:n] in files]
                    imports[own].update(chain[-1:], (m for m in chain if m != own[: len(m)]))
    assert ("segscore", "errors") in imports["segscore", "kernels", "guard"]
    graphlib.TopologicalSorter(imports).prepare()  # its error lists the cycle


def test_every_public_name_exists_and_is_on_the_api_page():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    for name in segscore.__all__:
        assert getattr(segscore, name).__name__ == name
        assert re.search(rf"`{name}\b", page), name


def test_importing_the_package_does_not_import_torch():
    code = "import segscore, sys; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
