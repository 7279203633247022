"""What must be true while faults stand: requests are served, repair goes on, and `status` doesn't flatter.

The bounds are generous, for a busy machine. A sound store ends each check long before.
"""

import time
from contextlib import suppress

import httpx

from tests.chaos.checks import Not, fsck, require
from tests.chaos.model import ViolationError
from tests.chaos.operations import KEYS, InterruptedOperationError, User
from tests.chaos.survey import Survey, any_nodes, any_nodes_or_zone, no_loss
from tests.chaos.version_operations import Keeper
from tests.harness import BUCKET
from zigzag_client import UnavailableError, ZigzagError

_SERVICE_S = 45
_REPAIR_S = 90
_NOTICE_S = 10  # Besides three times `dead_after`.
_FSCK_EVERY_S = 5


def check_service(round, coordinator, targets):
    """Some requests in a row succeed: reads of what the well nodes hold, and writes if enough nodes can take them."""
    cluster, client = round.cluster, round.site.clients[coordinator]
    user, well = User(client, round.witness, round.random.random()), round.well(cluster.nodes)
    keeper = Keeper(client, round.witness, round.random.random())
    keys = round.random.sample(KEYS, 4)

    def serves():
        try:
            if len(targets) >= cluster.code.write_quorum:
                user.put(keys[0], user.small())
                user.put(keys[1], user.large())
                if versioned := round.witness.vault_keys:
                    keeper.add(keeper.random.choice(versioned), keeper.small())
            for key in keys:
                if not Survey(client, [key]).exposed(well, no_loss):
                    user.get(key)
        except InterruptedOperationError as error:
            return Not(error.__cause__)
        return True

    require(serves, f"requests to succeed, with {[node.name for node in well]} well", _SERVICE_S, interval_s=0.2)
    round.witness.count("checks of service under faults")


def check_refusal(round, coordinator):
    """A coordinator that can't commit says so, to a writer and to a load balancer, instead of hanging."""
    client = round.site.clients[coordinator]

    def refuses():
        try:
            client.put(BUCKET, "stray", b"")
        except ZigzagError as error:  # Its outcome may be unknown, but a 503 must be behind that.
            if not isinstance(error, UnavailableError) and not isinstance(error.__cause__, UnavailableError):
                raise
            return httpx.get(f"{coordinator.url}/v1/health", timeout=_SERVICE_S, trust_env=False).status_code == 503
        return Not("The write succeeded.")

    require(refuses, "a coordinator that can't commit to answer 503", _SERVICE_S, interval_s=0.2)
    round.witness.count("checks of refusal")


def check_repair(round, coordinator, targets):
    """Given enough targets, what the well nodes can rebuild is rebuilt. Until then, `status` doesn't say healthy.

    Nobody can know of damage before it has been read, so an fsck comes first, and then time for the news to spread.
    """
    cluster, client, well = round.cluster, round.site.clients[coordinator], round.well(round.cluster.nodes)
    readable = [node for node in cluster.nodes if node not in round.stopped and node not in round.unreadable]
    survey, checked_at = require(lambda: Survey(client), "the objects' layouts", _SERVICE_S), []
    can_repair = len(targets) >= max(code.width for code in (cluster.code, *survey.codes.values()))

    def is_settled():
        if not checked_at or time.monotonic() - checked_at[-1] > _FSCK_EVERY_S:
            fsck(cluster, coordinator)
            checked_at.append(time.monotonic())
        if lie := _flattery(cluster, client, survey, readable):
            if time.monotonic() - checked_at[0] > _NOTICE_S + 3 * round.site.dead_after_s:
                raise ViolationError(lie)
            return Not(lie)
        short = survey.exposed(readable, any_nodes(cluster.nodes)) if can_repair else {}
        for segment in survey.exposed(well, no_loss) if short else ():
            short.pop(segment, None)
        return not short or Not(len(short), short.popitem(), client.cluster().notices)

    require(is_settled, f"repair to go around {[each.name for each in round.unwell]}", _REPAIR_S, interval_s=0.5)
    round.witness.count("checks of repair under faults" if can_repair else "checks of health under faults")


def check_health(cluster):
    """Once no fault stands and an fsck has found nothing, the cluster becomes healthy, and at once that is true."""
    survey = require(lambda: Survey(cluster.client), "the objects' layouts")

    def is_healthy():
        if (status := cluster.status()).health != "healthy":
            return Not(status.health, status.notices)
        if lie := _flattery(cluster, cluster.client, survey, cluster.nodes):
            raise ViolationError(lie)
        return True

    require(is_healthy, "the cluster to be healthy", interval_s=0.2)


def _flattery(cluster, client, survey, nodes):
    """What is wrong, if `status` says healthy before and after a look at these nodes' disks shows otherwise."""
    with suppress(UnavailableError):
        if (status := client.cluster()).health == "healthy":
            members = [row for row in status.nodes if "~" not in row.name]  # A death doesn't end the promise.
            exposed = survey.exposed(nodes, any_nodes_or_zone(cluster.nodes, members))
            if exposed and client.cluster().health == "healthy":
                return f"Status says healthy, but {len(exposed)} segments fall short of that: {exposed.popitem()}"
    return None
