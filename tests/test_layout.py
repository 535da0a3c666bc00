import ast
import re
import subprocess
import sys
from pathlib import Path

import segscore

ROOT = Path(__file__).resolve().parents[1]
LAYERS = [
    "errors", "settings", "kernels", "formats", "runtime", "features", "models", "graphs",
    "decoding", "alignment",
    "distance", "training", "discovery", "report", "commands", "cli", "__main__", "__init__",
]  # fmt: skip


def test_imports_point_down_the_layers():
    package, upward = ROOT / "engine/segscore", []
    for file in package.rglob("*.py"):
        own = LAYERS.index(file.relative_to(package).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("segscore."):
                layer = node.module.split(".")[1]
                upward += [f"{file}: {node.module}"] * (LAYERS.index(layer) > own)
    assert not upward


def test_every_public_name_exists_and_is_on_the_api_page():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    for name in segscore.__all__:
        assert getattr(segscore, name).__name__ == name
        assert re.search(rf"`{name}\b", page), name


def test_importing_the_package_does_not_import_torch():
    code = "import segscore, sys; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
