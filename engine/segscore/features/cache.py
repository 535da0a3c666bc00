"""Features kept on disk between runs, by the content of the audio and the front end."""

import contextlib
import hashlib
import os
import tempfile
from pathlib import Path

import numpy as np
import safetensors.numpy

_VERSION = 3  # raise it when the same settings come to give other features


class FeatureCache:
    def __init__(self, folder: Path, settings: object) -> None:
        self._folder = folder / "features"
        self._settings = repr((_VERSION, settings)).encode()

    def path(self, content: str) -> Path:
        key = hashlib.sha256(self._settings + content.encode()).hexdigest()
        return self._folder / key[:2] / f"{key}.safetensors"

    def get(self, content: str) -> dict[str, np.ndarray] | None:
        try:
            return safetensors.numpy.load(self.path(content).read_bytes())
        except (OSError, safetensors.SafetensorError):
            return None

    def put(self, content: str, arrays: dict[str, np.ndarray]) -> None:
        path, temporary = self.path(content), None
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            handle, temporary = tempfile.mkstemp(dir=path.parent)
            with os.fdopen(handle, "wb") as file:
                file.write(safetensors.numpy.save(arrays))
            os.replace(temporary, path)
        except OSError:  # a cache that cannot be written costs only time
            if temporary:
                with contextlib.suppress(OSError):
                    os.unlink(temporary)
