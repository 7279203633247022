"""The codec's rows, from `benchmarks.codec`."""

from benchmarks import codec
from benchmarks.store.lab import Lab
from benchmarks.store.results import OURS, Target

_TARGETS = {"encode": 1.0, "data repair": 1.2, "parity repair": 0.8}


def kernel(lab: Lab) -> None:
    """The kernel on one core, against ISA-L."""
    for k in 4, 8:
        rows = {
            operation: lab.results.row(f"kernel, k = {k}, {operation}", "GB/s", Target(base="ISA-L", at_least=bound))
            for operation, bound in _TARGETS.items()
        }
        for round_ in range(lab.scale.rounds):
            for result in codec.measure(k, codec.Settings(turns=lab.scale.kernel_turns)):
                if row := rows.get(result.operation):
                    row.add(OURS, round_, result.zigzag_bytes_per_s / 1e9)
                    row.add("ISA-L", round_, result.isal_bytes_per_s / 1e9)
