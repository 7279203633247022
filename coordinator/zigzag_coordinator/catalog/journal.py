"""The journal: what each transaction changed, in commit order."""

import json
from base64 import b64encode

from sqlalchemy import bindparam

from zigzag_coordinator.catalog import schema
from zigzag_coordinator.catalog.transaction import Transaction

_APPEND = schema.journal.insert()
_ADVANCE_CLUSTER = schema.cluster.update()
_ADVANCE_RUN = schema.runs.update().where(schema.runs.c.id == bindparam("run"))


def record(tx: Transaction) -> None:
    """The last step of a transaction."""
    if tx.changes:
        changes = json.dumps(tx.changes, separators=(",", ":"), default=lambda raw: b64encode(raw).decode())
        tx.execute(_APPEND, {"sequence": tx.sequence, "changes": changes})
        tx.execute(_ADVANCE_CLUSTER, {"sequence": tx.sequence})
        tx.execute(_ADVANCE_RUN, {"run": tx.run, "sequence": tx.sequence})
