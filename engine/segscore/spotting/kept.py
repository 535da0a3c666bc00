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

    def find_key(self, block: Sequence[Utterance]) -> str | None:
        """Return a block's key, which ids and transcripts do not change; None if it has none."""
        try:
            contents = [(hash_content(u, self.reading), u.start, u.end) for u in block]
        except InputError:  # the first pass will say why
            return None
        return None if any(u.problem for u in block) else make_key(self.made_by, contents)

    def read(self, key: str | None, block: Sequence[Utterance]) -> list[Heard | Failure] | None:
        """Return what was heard in a block, or None if that is not kept."""
        if not key or not (arrays := self.store.read(key)):
            return None
        found: list[Heard | Failure] = []
        for place, (record, phones, costs) in enumerate(unpack_json(arrays["paths"])):
            result = replace(to_result(record), id=block[place].id, speaker=block[place].speaker)
            found.append(Heard(result, phones, costs, arrays[f"frames {place}"]))
        return found

    def write(self, key: str | None, outcomes: Sequence[Heard | Failure]) -> None:
        """Keep a block, unless part of it failed: the cause may be gone by the next search."""
        heard = [each for each in outcomes if isinstance(each, Heard)]
        if key and len(heard) == len(outcomes):
            paths = [(to_record(each.result, None), each.phones, each.costs) for each in heard]
            frames = {f"frames {place}": each.frames for place, each in enumerate(heard)}
            self.store.offer(key, frames | {"paths": pack_json(paths)})
