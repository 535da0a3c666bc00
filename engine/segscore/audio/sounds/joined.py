"""The streams of a joined or chained file, one after another."""

from collections.abc import Callable, Sequence
from contextlib import closing
from typing import NamedTuple

import numpy as np

from segscore.audio.sounds.base import Sound, Stream, with_channels
from segscore.errors import InputError

Opener = Callable[[Stream, int | None], Sound]  # a stream, and any rate to resample it to


class Link(NamedTuple):
    """A stream, and what opening it showed. `rate` is 0 if it could not be opened."""

    stream: Stream
    format: str = ""
    rate: int = 0
    channels: int = 0
    frames: int | None = None
    declared: float | None = None
    floats: bool = False


def links_of(streams: Sequence[Stream], opener: Opener) -> list[Link]:
    links, errors = [], []
    for stream in streams:
        try:
            with closing(opener(stream, None)) as sound:
                links.append(Link(stream, *(getattr(sound, name) for name in Link._fields[1:])))
        except InputError as error:
            links.append(Link(stream))
            errors.append(error)
    if len(errors) == len(links):
        raise errors[0]
    return links


class Joined(Sound):
    """At the highest of their rates, with the most channels that any has."""

    def __init__(self, links: Sequence[Link], opener: Opener) -> None:
        self._links, self._opener = [link for link in links if link.rate], opener
        formats = " and ".join(dict.fromkeys(link.format for link in self._links))
        self.format = f"joined streams of {formats}"
        self.rate = max(link.rate for link in links)
        self.channels = max(link.channels for link in links)
        self.floats, self.damaged = (
            any(link.floats for link in links),
            len(self._links) < len(links),
        )
        if all(link.declared is not None for link in self._links):
            self.declared = sum(link.declared or 0 for link in links)
        self._index, self._position = 0, 0
        self._sound: Sound | None = None

    def seek(self, frame: int) -> int:
        if frame == self._position:
            return frame
        self.close()
        self._index, self._position = 0, 0
        while self._index < len(self._links):
            link, wanted = self._links[self._index], frame - self._position
            if link.rate == self.rate and link.frames is not None and link.frames <= wanted:
                reached = link.frames
            elif (reached := self._current().seek(wanted)) == wanted:
                self._position = frame
                break
            self._position += reached
            self._next()
        return self._position

    def take(self, frames: int) -> np.ndarray:
        blocks = [np.empty((0, self.channels), np.float32)]
        while frames and self._index < len(self._links):
            sound = self._current()
            blocks.append(with_channels(sound.take(frames), self.channels))
            frames, self._position = frames - len(blocks[-1]), self._position + len(blocks[-1])
            self.damaged = self.damaged or sound.damaged or (frames > 0 and sound.cut)
            self.gaps, sound.gaps = self.gaps + sound.gaps, 0.0
            if frames:
                self._next()
        return np.concatenate(blocks)

    def _current(self) -> Sound:
        if self._sound is None:
            link = self._links[self._index]
            self._sound = self._opener(link.stream, None if link.rate == self.rate else self.rate)
        return self._sound

    def _next(self) -> None:
        self.close()
        self._index += 1

    def close(self) -> None:
        if self._sound:
            self._sound.close()
            self._sound = None
