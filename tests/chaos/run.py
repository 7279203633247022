"""The model test: clients work on a real cluster while rounds of faults strike it."""

import math
import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial

from tests.chaos.checks import wait_tidy, wait_whole
from tests.chaos.faults import FAULTS, LIE_FLAG, NoOpeningError, Round
from tests.chaos.model import ViolationError
from tests.chaos.operations import KEYS, OPERATIONS, SLOW_OPERATIONS, InterruptedOperationError, User, Witness
from tests.chaos.preludes import lie_while, miniature

_CLIENTS = (OPERATIONS, OPERATIONS, OPERATIONS, SLOW_OPERATIONS)
_FAULTS_IN_A_ROUND = (1, 2, 3, 6, 10, 14, 18)  # Small ones show that reads go on; large, that nothing is lost.


class Chaos:
    """The seed fixes what is asked for, but not how the processes interleave. `preludes` run in every process."""

    def __init__(self, root, seed, faults=FAULTS, preludes=(), dead_after=1, report=print):
        self.seed, self.struck, self.witness = seed, Counter(), Witness()
        self._faults, self._report, self._random = faults, report, random.Random(seed)
        self._cluster = miniature(root, partial(lie_while, root.resolve() / LIE_FLAG), *preludes, dead_after=dead_after)
        self._auditor = User(self._cluster.client, self.witness, seed)
        self._corrupted, self._unreadable = set(), set()

    def run(self, faults=math.inf, seconds=math.inf):
        """Go on until that many faults have struck, or that much time has passed."""
        self._report(f"Seed {self.seed}")
        deadline = time.monotonic() + seconds
        with self._cluster as cluster:
            for key in KEYS:
                with suppress(InterruptedOperationError):
                    self._auditor.put(key, self._auditor.small())
            wait_whole(cluster)
            with self._clients() as clients:
                while self.struck.total() < faults and time.monotonic() < deadline:
                    self._play_round()
                    if any(client.done() for client in clients):
                        break
            for key in KEYS:
                self._auditor.get(key)
            wait_tidy(cluster)
            wait_whole(cluster, self._inspect)

    @contextmanager
    def _clients(self):
        stop = threading.Event()

        def work(number, operations):
            user = User(self._cluster.client, self.witness, f"{self.seed} client {number}")
            while not stop.wait(user.random.uniform(0, 0.2)):
                [operation] = user.random.choices(list(operations), operations.values())
                with suppress(InterruptedOperationError):
                    operation(user)
                self.witness.count("operations")

        with ThreadPoolExecutor(len(_CLIENTS)) as pool:
            clients = [pool.submit(work, *each) for each in enumerate(_CLIENTS)]
            try:
                yield clients
            finally:
                stop.set()
        for client in clients:
            client.result()

    def _play_round(self):
        cluster, order = self._cluster, list(self._faults)
        chosen = self._random.choices(order, self._faults.values(), k=self._random.choice(_FAULTS_IN_A_ROUND))
        round, struck = Round(cluster, self.witness, self._random.random()), []
        for fault in sorted(chosen, key=order.index):
            with suppress(NoOpeningError, FileNotFoundError):  # A chunk may be collected just as it is chosen.
                fault(round)
                struck.append(fault.__name__)
                round.pause(0.25)
        self.struck.update(struck)
        self._corrupted |= round.corrupted
        self._report(f"{self.struck.total():5}  {', '.join(struck)}  {[process.name for process in round.stopped]}")
        round.pause(1.5)
        round.revive()
        wait_whole(cluster, self._inspect)
        if exited := [process.name for process in cluster.processes if not process.running]:
            raise ViolationError(f"{exited} exited unasked.")
        for undo in round.once_healed:
            undo()
        self.witness.all_clear()
        for key in round.random.sample(KEYS, 4):
            self._auditor.get(key)

    def _inspect(self, problems):
        for problem in problems:
            for chunk in problem.chunks:
                if chunk.fault == "damaged" and f"{problem.segment}.{chunk.index:02}" not in self._corrupted:
                    raise ViolationError(f"A chunk that no fault touched is damaged: {problem}")
        unreadable = {
            problem.segment
            for problem in problems
            if not problem.readable and all(chunk.fault != "unreachable" for chunk in problem.chunks)
        }
        if lost := unreadable & self._unreadable:  # Twice, since one look can miss a chunk that is being moved.
            raise ViolationError(f"Segments are lost: {[each for each in problems if each.segment in lost]}")
        self._unreadable = unreadable
