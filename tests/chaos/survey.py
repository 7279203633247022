"""What the disks really hold, read from the files. Of the catalog it asks only which segments are in use."""

from collections import Counter, defaultdict
from contextlib import suppress
from itertools import combinations

from tests.chaos.operations import KEYS, VAULT
from tests.harness import BUCKET
from zigzag_client import NoSuchBucketError, NoSuchKeyError, NoSuchVersionError
from zigzag_common.errors import ChunkDamagedError
from zigzag_common.segment_code import code_of
from zigzag_node.storage.chunk_file import ChunkReader


def everything(client):
    """The keys of the plain bucket; and each version in the vault that has bytes, as its key and its id."""
    try:
        return KEYS + [(each.key, each.version_id) for each in client.versions(VAULT) if each.object]
    except NoSuchBucketError:
        return KEYS


def extents_of(client, key):
    """Of anything that `everything` gives."""
    bucket, key, version_id = (BUCKET, key, None) if isinstance(key, str) else (VAULT, *key)
    try:
        return client.layout(bucket, key, version_id=version_id).extents
    except (NoSuchKeyError, NoSuchVersionError):
        return []


def segments_of(client, key):
    return [extent.segment for extent in extents_of(client, key)]


def holders(nodes, segment):
    """For each index, those of the nodes that have a sound file of that chunk."""
    found = defaultdict(set)
    for node in nodes:
        with suppress(FileNotFoundError):  # Its folder goes with its last file.
            for path in list(node.dir.glob(f"chunks/{segment[:21]}/{segment}.*")):
                with suppress(FileNotFoundError, ChunkDamagedError), path.open("rb") as file:
                    reader = ChunkReader(file.fileno())
                    list(reader.read())
                    if path.name == f"{reader.footer.segment.id}.{reader.footer.index:02}":
                        found[reader.footer.index].add(node.name)
    return dict(found)


def survives(held, losses, k):
    """Whether k chunks are left after each one of the losses, which are sets of names."""
    return all(sum(bool(names - lost) for names in held.values()) >= k for lost in losses)


def no_loss(code):
    return [set()]


def any_nodes(nodes):
    """The losses that a segment of each code must survive: of as many of these nodes as it has parities."""
    return lambda code: [{node.name for node in lost} for lost in combinations(nodes, code.parities)]


def any_nodes_or_zone(nodes, rows):
    """Also the zones of these rows of `status`, if they suffice for what the manual promises of them."""
    sizes = Counter(row.zone for row in rows if row.zone)

    def losses(code):
        suffice = sum(min(size, code.parities) for size in sizes.values()) >= code.width
        return any_nodes(nodes)(code) + [{row.name for row in rows if row.zone == zone} for zone in sizes if suffice]

    return losses


class Survey:
    """Of the segments that are in use when it begins."""

    def __init__(self, client, keys=None):
        keys = everything(client) if keys is None else keys
        extents = {extent.segment: (key, extent) for key in keys for extent in extents_of(client, key)}
        self._client, self._keys = client, {segment: key for segment, (key, _) in extents.items()}
        self.codes = {
            segment: code_of(len(extent.chunks) - extent.parities, extent.parities)
            for segment, (_, extent) in extents.items()
        }

    def exposed(self, nodes, losses):
        """The holders of each segment that is still in use, and that these nodes couldn't give after some loss."""
        found, codes = dict.fromkeys(self._keys), self.codes
        for _ in range(2):  # One look can miss a chunk that is being moved.
            found = {each: holders(nodes, each) for each in found}
            found = {
                each: held for each, held in found.items() if not survives(held, losses(codes[each]), codes[each].k)
            }
        in_use = {each for key in {self._keys[each] for each in found} for each in segments_of(self._client, key)}
        return {segment: held for segment, held in found.items() if segment in in_use}
