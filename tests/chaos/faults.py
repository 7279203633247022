"""The faults, which strike in rounds. A round begins with every segment whole.

Any number of processes may be stopped at once, since that must lose nothing. Only destruction is rationed. A write may
have been acknowledged with k+1 chunks, so a round wipes at most one disk; and a chunk is damaged only if the layout
shows that k others will be left.
"""

import random
import time
from collections import defaultdict
from contextlib import suppress

from tests.chaos.operations import COORDINATOR, KEYS
from tests.harness import BUCKET, wait_for
from tests.power import Disk, cut_power
from zigzag_client import NoSuchKeyError

LIE_FLAG = "lying"


class NoOpeningError(Exception):
    """The fault can't strike now, and isn't counted."""


class Round:
    def __init__(self, cluster, witness, seed):
        self.cluster, self.witness, self.random = cluster, witness, random.Random(seed)
        self.wiped = False
        self.damaged = defaultdict(set)  # Indexes, by segment.
        self.corrupted = set()  # Names of files.
        self.stopped = []
        self.once_healed = []

    def take(self, *processes):
        """The processes, which are about to be stopped until the round ends."""
        for process in processes:
            self.witness.put_out(process.name)
        self.stopped += [process for process in processes if process not in self.stopped]
        return processes

    def node(self):
        if not (left := [node for node in self.cluster.nodes if node not in self.stopped]):
            raise NoOpeningError
        return self.take(self.random.choice(left))[0]

    def chunk_file(self, indexes=slice(None)):
        """One whose segment can spare it."""
        for key in self.random.sample(KEYS, len(KEYS)):
            with suppress(NoSuchKeyError):
                for extent in self.cluster.client.layout(BUCKET, key).extents[-1:]:
                    chunk, damaged = self.random.choice(extent.chunks[indexes]), self.damaged[extent.segment]
                    lost = damaged | {chunk.index} | {each.index for each in extent.chunks if each.node is None}
                    name = f"{extent.segment}.{chunk.index:02}"
                    files = [path for node in self.cluster.nodes for path in node.dir.glob(f"chunks/*/{name}")]
                    if len(lost) + self.wiped <= 2 and len(files) == 1:
                        damaged.add(chunk.index)
                        self.witness.put_out(f"damage {len(damaged)} of round {id(self):x}")
                        return files[0]
        raise NoOpeningError

    def pause(self, longest_s):
        time.sleep(longest_s * self.random.random() ** 2)

    def revive(self):
        for process in self.random.sample(self.stopped, len(self.stopped)):
            self.pause(0.4 / len(self.stopped))
            process.thaw() if process.running else process.start()


def scrub(round):
    round.cluster.http.post("/v1/cluster/scrub").raise_for_status()


def collect(round):
    round.cluster.http.post("/v1/cluster/collect").raise_for_status()


def drain(round):
    """It is called off once the cluster has healed."""
    node, http = round.random.choice(round.cluster.nodes), round.cluster.http
    route = f"/v1/cluster/nodes/{node.name}"
    if (reply := http.patch(route, json={"draining": True})).status_code == 409:  # Too few would be left.
        raise NoOpeningError
    reply.raise_for_status()
    round.once_healed.append(lambda: http.patch(route, json={"draining": False}).raise_for_status())


def wipe_node(round):
    """An empty disk comes up in its place."""
    if round.wiped:
        raise NoOpeningError
    node, round.wiped = round.node(), True
    node.kill()
    Disk(node.dir).wipe()


def corrupt_chunk(round):
    path = round.chunk_file()
    round.corrupted.add(path.name)
    with path.open("r+b") as file:
        contents = file.read()
        file.seek(position := round.random.randrange(len(contents)))
        file.truncate() if round.random.random() < 0.25 else file.write(bytes([contents[position] ^ 1]))


def delete_chunk(round):
    round.chunk_file().unlink()


def mislead_repair(round):
    """A chunk is lost, and until the cluster has healed, the holders of first chunks lie when they help."""
    path, flag = round.chunk_file(slice(1, None)), round.cluster.root / LIE_FLAG
    flag.touch()
    round.once_healed.append(lambda: flag.unlink(missing_ok=True))
    path.unlink()


def lose_node(round):
    """It stays away until its repair has begun."""
    node = round.node()
    node.kill()
    status = round.cluster.status
    wait_for(lambda: any(row.state == "dead" for row in status().nodes if row.name == node.name), "a node's death")


def kill_node(round):
    round.node().kill()


def freeze_node(round):
    round.node().freeze()


def cut_node_power(round):
    cut_power(round.node(), keep_names=round.random.random() < 0.3)


def kill_coordinator(round):
    _coordinator(round).kill()


def freeze_coordinator(round):
    _coordinator(round).freeze()


def cut_coordinator_power(round):
    cut_power(_coordinator(round), keep_names=round.random.random() < 0.3)


def kill_all(round):
    for process in round.take(*round.cluster.processes):
        process.popen.kill()
    round.cluster.kill()


def cut_all_power(round):
    cut_power(*round.take(*round.cluster.processes), keep_names=round.random.random() < 0.3)


def _coordinator(round):
    assert round.cluster.coordinator.name == COORDINATOR
    if round.cluster.coordinator in round.stopped:
        raise NoOpeningError
    return round.take(round.cluster.coordinator)[0]


# Each with its weight. Within a round they strike in this order, so that those which need the coordinator have it, and
# so that the work which they cause is what the later ones interrupt.
FAULTS = {
    drain: 3,
    wipe_node: 3,
    corrupt_chunk: 8,
    delete_chunk: 5,
    mislead_repair: 3,
    scrub: 3,
    collect: 3,
    lose_node: 1,
    freeze_node: 5,
    kill_node: 6,
    cut_node_power: 6,
    freeze_coordinator: 1,
    kill_coordinator: 2,
    cut_coordinator_power: 2,
    kill_all: 1,
    cut_all_power: 2,
}
