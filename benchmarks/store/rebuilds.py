"""Losing a node: how fast it is rebuilt, and what clients feel meanwhile. Noticing the failure is never timed."""

import itertools
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from benchmarks.peers.swift import Swift
from benchmarks.peers.swift_config import NODES
from benchmarks.store.lab import Lab
from benchmarks.store.ours import Ours, Rebuild, object_bytes
from benchmarks.store.results import OURS, Row, Target
from benchmarks.store.system import CpuMeter, slow_link
from benchmarks.wire import loopback_bytes
from tests.harness import MIB, wait_for
from zigzag_cli.load.generator import Objects, run
from zigzag_cli.load.http import Connection
from zigzag_cli.load.workloads import CLIENTS, SMALL_BYTES

_LINK_MEGABITS_PER_S = 400
_LINK_TARGETS = {4: 0.68, 8: 0.62}
_BUSY_CLIENTS = 4  # That write, and as many that read.
_BUSY_OBJECTS = 100
_SELDOM_S = 1  # Asking for the status is load too.


def large(lab: Lab) -> None:
    """Rebuilding a node of large objects."""
    title, count = "rebuild a node of large objects", lab.scale.stock_objects
    speed = lab.results.row(title, "MB/s", Target(base="Swift", at_least=3))
    traffic = lab.results.row(f"{title}, traffic", "bytes per byte")
    _compare(lab, speed, traffic, Objects(lab.scale.stock_object_bytes), {OURS: count, "Swift": count}, clients=2)


def small(lab: Lab) -> None:
    """Rebuilding a node of 4 KiB objects."""
    title = "rebuild a node of 4 KiB objects"
    counts = {OURS: lab.scale.small_stock_objects, "Swift": lab.scale.swift_small_stock_objects}
    note = f"written by {CLIENTS} clients, and not compacted. We hold {counts[OURS]}, and Swift {counts['Swift']}."
    speed = lab.results.row(title, "objects/s", Target(base="Swift", at_least=50), note=note)
    traffic = lab.results.row(f"{title}, traffic", "bytes per byte", Target(at_most=3))
    _compare(lab, speed, traffic, Objects(SMALL_BYTES), counts, CLIENTS)


def _compare(lab: Lab, speed: Row, traffic: Row, objects: Objects, counts: dict[str, int], clients: int) -> None:
    def record(name: str, round_: int, rebuild: Rebuild, lost_bytes: int, lost_objects: float) -> None:
        in_bytes = speed.unit == "MB/s"
        amount = lost_bytes / 1e6 if in_bytes else lost_objects
        speed.add(name, round_, amount / rebuild.seconds)
        if name == OURS:
            speed.add(f"{OURS}, from its first traffic", round_, amount / (rebuild.seconds - rebuild.waiting_s))
        speed.add_cpu(name, rebuild.cpu_s, *((lost_bytes / MIB, "MiB") if in_bytes else (lost_objects, "object")))
        traffic.add(name, round_, rebuild.wire_bytes / rebuild.rebuilt_bytes)

    def our_turn(round_: int) -> None:
        cluster.replenish()
        victim = cluster.fullest_node()
        lost_bytes = object_bytes(victim)
        share = (cluster.k + 2) * lost_bytes / sum(map(object_bytes, cluster.live_nodes))
        cluster.fail(victim)
        record(OURS, round_, cluster.rebuild(victim), lost_bytes, share * counts[OURS])

    def swifts_turn(swift: Swift, round_: int) -> None:
        swift.settle()
        victim = max(NODES, key=lambda node: len(swift.fragments(node)))
        lost = swift.fragments(victim)
        swift.wipe(victim)
        meter, wire_before, started_s = CpuMeter(swift.pids()), loopback_bytes(), time.perf_counter()
        swift.rebuild(victim, lost)
        seconds, lost_bytes = time.perf_counter() - started_s, sum(lost.values())
        rebuild = Rebuild(seconds, 0, lost_bytes, loopback_bytes() - wire_before, meter.lap())
        record("Swift", round_, rebuild, lost_bytes, len(lost))

    with lab.cluster() as cluster:
        run(cluster.native, "PUT", objects, range(counts[OURS]), clients)
        turns = {OURS: our_turn}
        if swift := lab.peers.get("Swift"):
            with lab.results.attempt(f"{speed.title}, filling Swift"):
                swift.clear()
                run(partial(Connection, swift.api), "PUT", objects, range(counts["Swift"]), clients)
                turns["Swift"] = partial(swifts_turn, swift)
        lab.results.interleave(speed.title, lab.scale.rounds, turns)
        run(cluster.native, "GET", objects, range(counts[OURS]), clients)


def link(lab: Lab) -> None:
    """Rebuilding over a slow link, against `--repair full`."""
    objects = Objects(lab.scale.stock_object_bytes)

    def turn(row: Row, k: int, name: str, repair: str, round_: int) -> None:
        with lab.cluster(brisk=True, k=k, nodes=k + 3, repair=repair) as cluster:
            run(cluster.native, "PUT", objects, range(lab.scale.link_objects), clients=2)
            victim = cluster.fullest_node()
            with slow_link(_LINK_MEGABITS_PER_S):  # Before the failure, or the node could be found dead too soon.
                cluster.fail(victim)
                rebuild = cluster.rebuild(victim)
        rebuilt_mib = rebuild.rebuilt_bytes / MIB
        row.add(name, round_, 1e3 * (rebuild.seconds - rebuild.waiting_s) / rebuilt_mib)
        row.add_cpu(name, rebuild.cpu_s, rebuilt_mib, "MiB")

    for k, bound in _LINK_TARGETS.items():
        title, full = f"rebuild over {_LINK_MEGABITS_PER_S} Mbit/s, k = {k}", "--repair full"
        note = f"timed from the first traffic, on one link that all nodes share. The limit is {(k + 1) / (2 * k)}."
        row = lab.results.row(title, "ms per MiB", Target(base=full, at_most=bound), note=note)
        turns = {OURS: partial(turn, row, k, OURS, "optimal"), full: partial(turn, row, k, full, "full")}
        lab.results.interleave(title, lab.scale.rounds, turns)


def latency(lab: Lab) -> None:
    """The clients' 99th percentile during a repair."""
    calm, objects = "without a repair", Objects(SMALL_BYTES)
    note = f"{_BUSY_CLIENTS} clients write and {_BUSY_CLIENTS} read, from the node's death until all is whole."
    rows = {
        method: lab.results.row(f"{method} 4 KiB during a repair, p99", "ms", Target(base=calm, at_most=2), note=note)
        for method in ("PUT", "GET")
    }
    numbers = {"PUT": itertools.count(_BUSY_OBJECTS), "GET": itertools.cycle(range(_BUSY_OBJECTS))}

    def load_during(action: Callable[[], object], cluster: Ours, name: str, round_: int) -> None:
        done = threading.Event()
        with ThreadPoolExecutor(len(rows)) as pool:
            loads = {
                method: pool.submit(run, cluster.native, method, objects, numbers[method], _BUSY_CLIENTS, done.is_set)
                for method in rows
            }
            try:
                action()
            finally:
                done.set()
        for method, load in loads.items():
            rows[method].add(name, round_, 1e3 * load.result().p99_s)

    def repair(cluster: Ours, name: str) -> None:
        cluster.client.remove_node(name)
        wait_for(lambda: cluster.status().health == "healthy", "the repair", 300, _SELDOM_S)

    with lab.cluster() as cluster:
        run(cluster.native, "PUT", Objects(lab.scale.stock_object_bytes), range(lab.scale.stock_objects), clients=2)
        run(cluster.native, "PUT", objects, range(_BUSY_OBJECTS), CLIENTS)
        for round_ in range(lab.scale.rounds):
            cluster.replenish()
            load_during(partial(time.sleep, 3 * lab.scale.seconds), cluster, calm, round_)
            cluster.fail(victim := cluster.fullest_node())
            load_during(partial(repair, cluster, victim.name), cluster, OURS, round_)
