"""The model test: clients work on a real cluster while rounds of faults strike it."""

import math
import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

from tests.chaos.bookkeeping import check_books
from tests.chaos.checks import Not, require, wait_tidy, wait_whole
from tests.chaos.faults import FAULTS, weights
from tests.chaos.model import ViolationError
from tests.chaos.operations import KEYS, OPERATIONS, SLOW_OPERATIONS, InterruptedOperationError, Witness
from tests.chaos.oracles import check_health, check_refusal, check_repair, check_service
from tests.chaos.round import NoOpeningError, Round
from tests.chaos.setups import SETUPS, running
from tests.chaos.version_operations import VERSION_OPERATIONS, Keeper, open_vault

_CLIENTS = (OPERATIONS, OPERATIONS, OPERATIONS, SLOW_OPERATIONS)
_VAULT_CLIENTS = (VERSION_OPERATIONS, VERSION_OPERATIONS)
_FIRST_WAVE = (1, 2, 2, 3, 3, 4)  # Few faults, which show that work goes on.
_SECOND_WAVE = (0, 6, 12, 18, 24, 30, 36)  # Many more on top of those, which show that nothing is lost.
_SCARS_TO_FAIL = 3  # Damaged chunks, after which a node may take its disk for a bad one.


class Chaos:
    """The seed fixes what is asked for, but not how the processes interleave.

    `kinds` are names of faults, or of their kinds. `preludes` run in every process. Each client rests for up to
    `rest_s` between its operations. Without `versions` there is only the plain bucket.
    """

    def __init__(
        self, root, seed, setup="plain", kinds=(), preludes=(), dead_after=2, rest_s=0.2, versions=True, report=print
    ):
        self.seed, self.struck = seed, Counter()
        self.witness = Witness(SETUPS[setup].postgres, min(code.parities for code in SETUPS[setup].codes), versions)
        self._workloads = _CLIENTS + _VAULT_CLIENTS if versions else _CLIENTS
        self._faults, self._report, self._random = weights(SETUPS[setup], kinds), report, random.Random(seed)
        self._setup, self._rest_s = setup, rest_s
        self._running = running(SETUPS[setup], root, preludes, dead_after)
        self._corrupted, self._unreadable = set(), set()

    def run(self, faults=math.inf, seconds=math.inf, is_over=lambda: False):
        """Go on until that many faults have struck, or that much time has passed, or `is_over()`."""
        self._report(f"Seed {self.seed}, setup {self._setup}")
        deadline = time.monotonic() + seconds
        with self._running as self._site:
            cluster = self._site.cluster
            self._auditor = Keeper(cluster.client, self.witness, self.seed)
            for key in KEYS:
                with suppress(InterruptedOperationError):
                    self._auditor.put(key, self._auditor.small())
            if self.witness.vault_keys:
                open_vault(self._auditor)
            self._heal()
            with self._clients() as clients:
                while self.struck.total() < faults and time.monotonic() < deadline and not is_over():
                    self._play_round()
                    if any(client.done() for client in clients):
                        break
            for key in KEYS:
                self._auditor.get(key)
            self._auditor.audit(self.witness.vault_keys)
            check_books(self._site.catalog)
            wait_tidy(cluster)
            wait_whole(cluster, self._inspect)

    @contextmanager
    def _clients(self):
        stop = threading.Event()

        def work(number, operations):
            user = Keeper(None, self.witness, f"{self.seed} client {number}", self._site.clients.values())
            while not stop.wait(user.random.uniform(0, self._rest_s)):
                [operation] = user.random.choices(list(operations), operations.values())
                user.client = user.random.choice(list(self._site.clients.values()))
                with self.witness.client_working(), suppress(InterruptedOperationError):
                    operation(user)
                self.witness.count("operations")

        with ThreadPoolExecutor(len(self._workloads)) as pool:
            clients = [pool.submit(work, *each) for each in enumerate(self._workloads)]
            try:
                yield clients
            except BaseException:
                self._site.cluster.kill()  # Or a client could wait long for what hangs.
                raise
            finally:
                stop.set()
        for client in clients:
            client.result()

    def _play_round(self):
        cluster, round = self._site.cluster, Round(self._site, self.witness, self._random.random())
        first, second = self._draw(_FIRST_WAVE), self._draw(_SECOND_WAVE)
        self._strike(round, first + [fault for fault in second if FAULTS[fault].kind == "catalog"])
        self._check_under_faults(round)
        self._strike(round, second)
        round.last_for(round.random.uniform(0, 1.5) * self._site.dead_after_s)
        round.end()
        self._corrupted |= round.corrupted
        with self.witness.model.settling(), self.witness.histories.settling():
            self._heal()
        for undo in round.once_healed:
            undo()
        check_health(cluster)
        self.witness.all_clear()
        for key in round.random.sample(KEYS, 4):
            self._auditor.get(key)
        if versioned := self.witness.vault_keys:
            self._auditor.audit([round.random.choice(versioned)])
        check_books(self._site.catalog)

    def _draw(self, sizes):
        return self._random.choices(list(self._faults), self._faults.values(), k=self._random.choice(sizes))

    def _strike(self, round, faults):
        earlier = len(round.struck)
        for fault in sorted(faults, key=list(FAULTS).index):
            if not (FAULTS[fault].once and fault in round.struck):
                with suppress(NoOpeningError, FileNotFoundError):  # A chunk may be collected just as it is chosen.
                    fault(round)
                    round.struck.append(fault)
                    round.pause(min(0.25, 2 / len(faults)))
        if names := [fault.__name__ for fault in round.struck[earlier:]]:
            self.struck.update(names)
            self._report(f"{self.struck.total():5}  {', '.join(names)}  {[process.name for process in round.unwell]}")

    def _check_under_faults(self, round):
        cluster, round_goes_on = round.cluster, round.random.random() < 0.5
        if not (coordinators := round.well(cluster.coordinators)):
            return
        coordinator = round.random.choice(coordinators)
        if not round.can_commit:
            if round_goes_on:
                check_refusal(round, coordinator)
            return
        targets = [node for node in round.well(cluster.nodes) if self._site.scars[node.popen] < _SCARS_TO_FAIL]
        if len(targets) >= cluster.k:
            check_service(round, coordinator, targets)
        if round_goes_on and len(targets) >= cluster.code.write_quorum:
            check_repair(round, coordinator, targets)

    def _heal(self):
        """Wait until every coordinator finds every node well, and every segment is whole."""
        cluster, workers = self._site.cluster, SETUPS[self._setup].workers

        def all_are_well():
            if exited := [process.name for process in cluster.processes if not process.running]:
                raise ViolationError(f"{exited} exited unasked.")
            if short := [each.name for each in cluster.coordinators if len(each.workers()) < workers]:
                return Not(short, "lack a worker")
            for client in self._site.clients.values():
                status = client.cluster()
                rows = {row.name: row for row in status.nodes}
                for node in cluster.nodes:
                    row = rows.get(node.name)
                    failing = getattr(row, "failing", None)  # An earlier release has no such field.
                    if failing and self._site.scars[node.popen] >= _SCARS_TO_FAIL:
                        self.witness.put_out(node.name)
                        node.kill()
                        node.start()
                    if not (row and row.state == "up" and row.writable and row.free_bytes) or failing:
                        return Not(node.name, row, status.notices)
            return True

        require(all_are_well, "every node to be well", interval_s=0.1)
        wait_whole(cluster, self._inspect)
        require(all_are_well, "every node to be well", interval_s=0.1)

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
