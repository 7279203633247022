"""The results as data, and that data as Markdown."""

import statistics
from collections.abc import Iterable

from benchmarks.store.results import OURS, Results, Row, Target


def as_data(results: Results, setup: dict) -> dict:
    rows = list(map(_row, results.rows))
    return {"setup": setup, "rows": rows, "failures": results.failures, "durations_s": results.durations_s}


def _row(row: Row) -> dict:
    series = {
        name: {
            "figure": _summary(row.values(name)),
            "ours_to_this": None if name == OURS else _summary(row.values(OURS, name)),
            "cpu": {role: statistics.median(values) for role, values in row.cpu.get(name, {}).items()},
        }
        for name in row.series
    }
    targets = [
        {"verdict": row.verdict(target), "any_of": [_bound(row, each) for each in (target, target.otherwise) if each]}
        for target in row.targets
    ]
    described = {"title": row.title, "unit": row.unit, "cpu_unit": row.cpu_unit, "note": row.note}
    return described | {"series": series, "targets": targets}


def _bound(row: Row, target: Target) -> dict:
    return {
        "of": f"{target.series} ÷ {target.base}" if target.base else f"{target.series}, {row.unit}",
        "figure": _summary(row.values(target.series, target.base)),
        "at_least": target.at_least,
        "at_most": target.at_most,
    }


def _summary(values: list[float]) -> dict | None:
    if not values:
        return None
    return {"median": statistics.median(values), "min": min(values), "max": max(values), "rounds": values}


def as_markdown(data: dict) -> str:
    rows = data["rows"]
    targets = (
        [row["title"], *(", or ".join(map(cell, target["any_of"])) for cell in _BOUND_CELLS), target["verdict"]]
        for row in rows
        for target in row["targets"]
    )
    series = [(row, name, each) for row in rows for name, each in row["series"].items()]
    figures = (
        [row["title"], name, _spread(each["figure"]), row["unit"], _spread(each["ours_to_this"])]
        for row, name, each in series
    )
    roles = ["coordinator", "nodes", "servers", "generator"]
    cpu = (
        [row["title"], name, row["cpu_unit"], *(_number(each["cpu"].get(role)) for role in roles)]
        for row, name, each in series
        if each["cpu"]
    )
    sections = {
        "Setup": [f"- {name}: {value}" for name, value in data["setup"].items()],
        "Targets": _table(["work", "figure", "median (range)", "target", "verdict"], targets),
        "Figures": _table(["work", "of", "median (range)", "unit", f"{OURS} ÷ this"], figures),
        "CPU time": _table(["work", "of", "unit", *roles], cpu),
        "Notes": [f"- {row['title']}: {row['note']}" for row in rows if row["note"]],
        "Failures": [f"- {failure}" for failure in data["failures"]],
        "Time taken": [f"- {name}: {seconds:.0f} s" for name, seconds in data["durations_s"].items()],
    }
    return "\n\n".join("\n".join([f"## {title}\n", *lines]) for title, lines in sections.items() if lines)


def _table(heading: list[str], rows: Iterable[list[str]]) -> list[str]:
    body = list(rows)
    return [f"| {' | '.join(cells)} |" for cells in (heading, ["---"] * len(heading), *body)] if body else []


def _number(value: float | None) -> str:
    return "" if value is None else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _spread(summary: dict | None) -> str:
    if summary is None:
        return "-"
    spread = f" ({_number(summary['min'])} to {_number(summary['max'])})" if len(summary["rounds"]) > 1 else ""
    return _number(summary["median"]) + spread


def _limits(bound: dict) -> str:
    signs = {"≥": bound["at_least"], "≤": bound["at_most"]}
    return " and ".join(f"{sign} {_number(limit)}" for sign, limit in signs.items() if limit is not None)


_BOUND_CELLS = (lambda bound: bound["of"], lambda bound: _spread(bound["figure"]), _limits)
