"""`zigzag keys`: access keys."""

import json
import shlex
from pathlib import Path
from typing import Annotated

import typer

from zigzag_cli.connection import JsonOption
from zigzag_cli.messages import CommandError
from zigzag_cli.options import load, variable
from zigzag_coordinator.settings import CoordinatorSettings
from zigzag_node.errors import ServiceError

app = typer.Typer(help="Work with access keys.", no_args_is_help=True)


@app.command()
def root(
    directory: Annotated[Path | None, typer.Option("--dir", help="The coordinator's folder, or `zigzag up`'s.")] = None,
    database: Annotated[str | None, typer.Option(help="The postgresql:// URL, if the catalog is there.")] = None,
    secret_file: Annotated[Path | None, typer.Option(help="A file that holds the cluster's secret.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Print the root keys as shell `export` lines. Run it where the coordinator runs: it reads the catalog."""
    from zigzag_coordinator.root_key import read_root_key  # Slow to import, and `--help` has no use for it.

    given = {"dir": directory, "database": database, "secret_file": secret_file}
    settings = load(CoordinatorSettings, **{name: value for name, value in given.items() if value is not None})
    try:
        key = read_root_key(_inside_local_cluster(settings))
    except ServiceError as error:
        raise CommandError(str(error)) from error
    halves = {"access_key": key.access_key, "secret_key": key.secret_key}
    if as_json:
        print(json.dumps(halves, indent=2))
        return
    for name, value in halves.items():
        print(f"export {variable(name)}={shlex.quote(value)}")


def _inside_local_cluster(settings: CoordinatorSettings) -> CoordinatorSettings:
    """`zigzag up` keeps the catalog one folder down, and the secret beside that folder instead of in it."""
    for folder in settings.dir, settings.dir.parent:
        if (folder / "up.json").exists():
            places = {"dir": folder / "coordinator", "secret_file": settings.secret_file or folder / "secret"}
            return settings.model_copy(update=places)
    return settings
