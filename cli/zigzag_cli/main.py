"""The `zigzag` command.

Only the module of the command being run is imported: a node has no use for the SDK, nor `ls` for the servers, and
either would cost a second of start-up.
"""

import pkgutil
import sys
from collections.abc import Iterable

import typer

from zigzag_cli.terminal.messages import CommandError, complain, describe

# Each is a function or a `typer.Typer` of sub-commands. The help lists them in this order.
COMMANDS = {
    "up": "zigzag_cli.commands.up:up",
    "node": "zigzag_cli.commands.services:node",
    "coordinator": "zigzag_cli.commands.services:coordinator",
    "put": "zigzag_cli.commands.put:put",
    "get": "zigzag_cli.commands.get:get",
    "patch": "zigzag_cli.commands.patch:patch",
    "ls": "zigzag_cli.commands.browse:ls",
    "stat": "zigzag_cli.commands.browse:stat",
    "rm": "zigzag_cli.commands.remove:rm",
    "mb": "zigzag_cli.commands.buckets:mb",
    "rb": "zigzag_cli.commands.buckets:rb",
    "public": "zigzag_cli.commands.buckets:public",
    "policy": "zigzag_cli.commands.policy:app",
    "encryption": "zigzag_cli.commands.encryption:encryption",
    "quota": "zigzag_cli.commands.quota:quota",
    "versioning": "zigzag_cli.commands.versions:versioning",
    "versions": "zigzag_cli.commands.versions:versions",
    "undelete": "zigzag_cli.commands.versions:undelete",
    "restore": "zigzag_cli.commands.restore:restore",
    "lock": "zigzag_cli.commands.locks:app",
    "lifecycle": "zigzag_cli.commands.lifecycle:app",
    "status": "zigzag_cli.commands.status:status",
    "nodes": "zigzag_cli.commands.nodes:app",
    "repair-rate": "zigzag_cli.commands.nodes:repair_rate",
    "scrub": "zigzag_cli.commands.upkeep:scrub",
    "collect": "zigzag_cli.commands.upkeep:collect",
    "recode": "zigzag_cli.commands.upkeep:recode",
    "fsck": "zigzag_cli.commands.upkeep:fsck",
    "recover": "zigzag_cli.commands.recover:recover",
    "keys": "zigzag_cli.commands.keys:app",
    "master-key": "zigzag_cli.commands.encryption:master_key",
    "catalog": "zigzag_cli.commands.catalog:app",
    "bench": "zigzag_cli.commands.bench:bench",
    "plan": "zigzag_cli.commands.plan:plan",
    "demo": "zigzag_cli.commands.demo:demo",
}


def main() -> None:
    named = COMMANDS.keys() & sys.argv[1:2]
    try:
        build_app(named or COMMANDS)(prog_name="zigzag")
    except (CommandError, OSError) as error:
        complain(describe(error))
        sys.exit(1)


def build_app(names: Iterable[str]) -> typer.Typer:
    # A plain traceback for our own bugs: the pretty one can print local variables, and with them keys.
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_zigzag)
    for name in names:
        command = pkgutil.resolve_name(COMMANDS[name])
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def _zigzag() -> None:
    """A self-hosted object store that rebuilds a lost node from half of each survivor."""
