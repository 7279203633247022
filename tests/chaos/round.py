"""A round of faults: what they have struck, and how that is undone. A round begins with every segment whole.

Any number of processes, disks and links may be out at once, since that must lose nothing. Only destruction is rationed.
A write may have been acknowledged with k+1 chunks, so a round wipes at most one disk; and a chunk is damaged only if
the layout shows that k others will be left.
"""

import random
import time
from collections import defaultdict

from tests.chaos.operations import COORDINATOR
from tests.chaos.survey import everything, extents_of


class NoOpeningError(Exception):
    """The fault can't strike now, and isn't counted."""


class Round:
    def __init__(self, site, witness, seed):
        self.site, self.cluster, self.witness, self.random = site, site.cluster, witness, random.Random(seed)
        self.struck = []  # Faults.
        self.wiped = False
        self.damaged = defaultdict(set)  # Indexes, by segment.
        self.corrupted = set()  # Names of files.
        self.unwell = []  # Processes that are at fault in any way.
        self.stopped = []  # Those of them that are killed or frozen.
        self.unreadable = set()  # Nodes whose disks give nothing back.
        self.can_commit = True
        self.mends, self.once_healed = [], []
        self._ailing = defaultdict(set)  # Nodes, by part.
        self._lasts_until = 0

    def well(self, processes):
        return [process for process in processes if process not in self.unwell]

    def afflict(self, *processes):
        """The processes, which are about to be at fault until the round ends."""
        for process in processes:
            self.witness.put_out(process.name if process in self.cluster.nodes else COORDINATOR)
        self.unwell += self.well(processes)
        return processes

    def take(self, *processes):
        """The processes, which are about to be stopped until the round ends."""
        self.stopped += [process for process in processes if process not in self.stopped]
        return self.afflict(*processes)

    def pick(self, processes):
        """One that is still running."""
        if not (left := [process for process in processes if process not in self.stopped]):
            raise NoOpeningError
        return self.random.choice(left)

    def ail(self, part):
        """A running node, of which this part has worked so far, and is about to be at fault until the round ends."""
        [node] = self.afflict(self.pick([node for node in self.cluster.nodes if node not in self._ailing[part]]))
        self._ailing[part].add(node)
        return node

    def node(self):
        return self.take(self.pick(self.cluster.nodes))[0]

    def coordinator(self):
        return self.take(self.pick(self.cluster.coordinators))[0]

    def wipe(self):
        """Use up the round's one lost disk."""
        if self.wiped or self.damaged:
            raise NoOpeningError
        self.wiped = True

    def need_coordinators(self):
        """For a fault that has to ask the cluster something."""
        if not self.can_commit or self.well(self.cluster.coordinators) != self.cluster.coordinators:
            raise NoOpeningError

    def stop_commits(self):
        if not self.can_commit:
            raise NoOpeningError
        self.witness.put_out(COORDINATOR)
        self.can_commit = False

    def chunk_file(self, indexes=slice(None)):
        """One whose segment can spare it."""
        self.need_coordinators()
        keys = everything(self.cluster.client)
        for key in self.random.sample(keys, len(keys)):
            for extent in extents_of(self.cluster.client, key)[-1:]:
                chunk, damaged = self.random.choice(extent.chunks[indexes]), self.damaged[extent.segment]
                lost = damaged | {chunk.index} | {each.index for each in extent.chunks if each.node is None}
                name = f"{extent.segment}.{chunk.index:02}"
                files = {path: node for node in self.cluster.nodes for path in node.dir.glob(f"chunks/*/{name}")}
                if len(lost) + self.wiped <= extent.parities and len(files) == 1:
                    [(path, node)] = files.items()
                    damaged.add(chunk.index)
                    self.site.scars[node.popen] += 1
                    self.witness.put_out(f"damage {self.site.scars.total()}")
                    return path
        raise NoOpeningError

    def pause(self, longest_s):
        time.sleep(longest_s * self.random.random() ** 2)

    def last_for(self, duration_s):
        """Have the faults stand for at least this long from now."""
        self._lasts_until = max(self._lasts_until, time.monotonic() + duration_s)

    def end(self):
        """Mend all that can be mended, and bring every process back."""
        time.sleep(max(0, self._lasts_until - time.monotonic()))
        self.site.network.mend()
        for disk in self.site.disks.values():
            disk.mend()
        for mend in self.mends:
            mend()
        for process in self.random.sample(self.unwell, len(self.unwell)):
            if process in self.stopped:
                self.pause(0.4 / len(self.stopped))
                process.thaw() if process.running else process.start()

    def restart_at_end(self, node, meanwhile=lambda: None):
        def stop():
            self.take(node)[0].kill()
            meanwhile()

        self.mends.append(stop)
