"""First passes kept on disk, so that a second search reads no audio and runs no network."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from segscore.audio.reading import hash_content
from segscore.errors import InputError
from segscore.formats.store import Store, make_key, pack_json, unpack_json
from segscore.records.serialising import to_record, to_result
from segscore.records.utterances import Failure, Utterance
from segscore.settings.runtime import Reading
from segscore.spotting.first_pass import Heard


@dataclass(frozen=True)
class KeptScores:
    """An entry is a block of utterances, since they are normalised together.

    Attributes:
        store: Where the entries are.
        made_by: All that decides a first pass, besides the audio.
        reading: How the audio is read.
    """

    store: Store
    made_by: str
    reading: Reading

    def find_key(self, block: Sequence[Utterance]) -> str:
        """Return a block's key, which ids and transcripts do not change."""
        return make_key(self.made_by, list(map(self._identify, block)))

    def read(self, key: str, block: Sequence[Utterance]) -> list[Heard | None] | None:
        """Return what was heard in a block, with None for each failure; None if it is not kept."""
        if not (arrays := self.store.read(key)):
            return None
        found: list[Heard | None] = [None] * len(block)
        for place, record, phones, costs in unpack_json(arrays["paths"]):
            result = replace(to_result(record), id=block[place].id, speaker=block[place].speaker)
            found[place] = Heard(result, phones, costs, arrays[f"frames {place}"])
        return found

    def write(self, key: str, outcomes: Sequence[Heard | Failure]) -> None:
        """Keep a block, but not why any of it failed: the cause may be gone by the next search."""
        heard = {place: each for place, each in enumerate(outcomes) if isinstance(each, Heard)}
        if heard:
            paths = [(i, to_record(x.result, None), x.phones, x.costs) for i, x in heard.items()]
            frames = {f"frames {place}": each.frames for place, each in heard.items()}
            self.store.offer(key, frames | {"paths": pack_json(paths)})

    def _identify(self, utterance: Utterance) -> tuple[object, ...] | None:
        if utterance.problem:
            return None
        try:
            return hash_content(utterance, self.reading), utterance.start, utterance.end
        except InputError:  # the first pass will say why
            return None
