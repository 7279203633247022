"""`zigzag recover`: brings back a lost catalog from the cluster itself."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

from pydantic import Field

from zigzag_cli.commands.up import LocalCluster, UpSettings
from zigzag_cli.local_cluster.addresses import HOST
from zigzag_cli.local_cluster.cluster_file import DEFAULT_DIR
from zigzag_cli.local_cluster.processes import Child, stop
from zigzag_cli.terminal.messages import counted, printable
from zigzag_cli.terminal.options import with_settings
from zigzag_common.durable_files import lock_directory
from zigzag_common.errors import StartupError
from zigzag_common.protocol.messages import Heartbeat
from zigzag_common.runtime.logs import configure_logs
from zigzag_coordinator.errors import MasterKeyError
from zigzag_coordinator.objects.encryption import master_file
from zigzag_coordinator.recovery.recover import Recovered
from zigzag_coordinator.recovery.recover import recover as recover_catalog
from zigzag_coordinator.settings import CoordinatorSettings
from zigzag_node.storage.identity import FILE_NAME

_OPTIONS = (
    *("dir", "force", "keep_catalog", "generation"),
    *("database", "host", "port", "secret_file", "tls_cert", "tls_key", "tls_ca"),
)


class RecoverSettings(CoordinatorSettings):
    dir: Path = Field(DEFAULT_DIR, description="The folder of `zigzag up`, or the one for the coordinator's catalog.")
    force: bool = Field(False, description="Go on even if a later backup may exist, or the catalog seems sound.")
    keep_catalog: bool = Field(
        False, description="Declare the present catalog the true one. The chunks that it lacks are then deleted."
    )
    generation: int | None = Field(
        None, ge=1, description="Use no later backup than this generation's, to do a forced recovery again."
    )


@with_settings(RecoverSettings, only=_OPTIONS)
def recover(settings: RecoverSettings) -> None:
    """Rebuild the catalog from its backup on the nodes. Run it in the place of the stopped coordinator."""
    configure_logs("error")
    if (settings.dir / "up.json").exists():
        recovered, next_step = _recover_local(settings), f"Now run: zigzag up --dir {settings.dir}"
        key_file = settings.model_copy(update={"dir": settings.dir / "coordinator"}).master_key_path
    else:
        recovered, next_step = _recover_with(settings, settings), "Now start the coordinator."
        key_file = settings.master_key_path
    contents = f"{counted(recovered.buckets, 'bucket')} and {counted(recovered.objects, 'object')}"
    if recovered.as_of is None:
        print(f"Kept the catalog, with {contents}.")
    else:
        print(
            f"Recovered {contents} from {counted(recovered.nodes_heard, 'node')}, as of {time.ctime(recovered.as_of)}."
        )
    for line in _losses(recovered):
        print(printable(line))
    if recovered.set_aside:
        print(printable(f"The catalog that was there is now in {recovered.set_aside}."))
    if recovered.master_key:
        print(printable(_master_key_reminder(key_file, recovered.master_key)))
    print(printable(next_step))


def _master_key_reminder(file: Path, needed: str) -> str:
    """A coordinator that has started without its catalog may have generated another."""
    need = f"Encrypted objects also need the master key {needed}, which the catalog's backup doesn't hold"
    with suppress(MasterKeyError):
        if needed in map(master_file.fingerprint, master_file.read(file)):
            return f"{need}. It is in {file}."
    return f"{need}. It is NOT here: put your copy at {file}, or name it with the coordinator's --master-key-file."


def _recover_with(
    choices: RecoverSettings,
    coordinator: CoordinatorSettings,
    still_expected: Callable[[list[Heartbeat]], bool] | None = None,
) -> Recovered:
    return recover_catalog(
        coordinator,
        force=choices.force,
        keep_catalog=choices.keep_catalog,
        generation=choices.generation,
        still_expected=still_expected,
    )


def _losses(recovered: Recovered) -> Iterator[str]:
    yield from recovered.doubts
    if recovered.transactions_lost:
        yield f"It lacks at least {counted(recovered.transactions_lost, 'later transaction')}."
    if recovered.is_sparing:
        yield "No chunk from before the forced recovery is deleted until you run `zigzag recover --keep-catalog`."
    if recovered.doubts:
        yield f"If more nodes come back, try again with `zigzag recover --force --generation {recovered.generation}`."
    elif recovered.as_of is None:
        yield "Once the coordinator runs, the chunks that this catalog doesn't use are deleted for good."


def _recover_local(settings: RecoverSettings) -> Recovered:
    """Run the nodes that still have their disks, unless they are running already."""
    given = settings.model_fields_set & UpSettings.model_fields.keys()
    cluster = LocalCluster(UpSettings(**{name: getattr(settings, name) for name in given | {"dir"}}))
    children: dict[str, Child | None] = {}

    def still_expected(beats: list[Heartbeat]) -> bool:
        heard = {beat.name for beat in beats}
        return any(name not in heard and (child is None or child.running) for name, child in children.items())

    with ExitStack() as stack:
        stack.callback(lambda: stop(child for child in children.values() if child))
        coordinator = cluster.coordinator_settings.model_copy(update={"host": HOST})
        coordinator.read_secret()  # Better to say so here than in the log of every node.
        (cluster.folder / "logs").mkdir(exist_ok=True)
        for number in range(1, cluster.settings.nodes + 1):
            if (folder := cluster.folder / f"node{number}").joinpath(FILE_NAME).exists():
                children[folder.name] = None if _is_in_use(folder) else cluster.start_node(number)
        return _recover_with(settings, coordinator, still_expected)


def _is_in_use(folder: Path) -> bool:
    try:
        lock_directory(folder).close()
    except StartupError:
        return True
    return False
