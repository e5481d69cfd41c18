#!/usr/bin/env python3
"""Measure each algorithm with `prt simulate`, print the tables and draw docs/tournament.svg.

Usage: benches/tournament.py [PRT]

Each run is kept in target/tournament/, so an interrupted script goes on where it stopped.
Delete that folder to measure again.
"""

import json
import math
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
Run = dict[str, float]


class Series(NamedTuple):
    """One line of the plot: an algorithm against up to 2^most Sybils, under the worst of some attacks."""

    name: str
    flags: str
    colour: str
    attacks: tuple[str, ...] = ("distinct",)
    dashed: bool = False
    most: int = 20


NESTED = ("nested",)
SPLITTING = ("search", "search-delay", "many-teams")
SERIES = [
    Series("reexecute", "--algorithm reexecute", "#6b7280"),
    Series("linear", "--algorithm linear", "#d1342f", most=12),
    Series("naive-bracket", "--algorithm naive-bracket", "#d98a00"),
    Series("bracket, own lies", "--stages 1", "#12805c", dashed=True),
    Series("bracket, 1 stage", "--stages 1", "#38a3e0", NESTED, dashed=True),
    Series("bracket, 2 stages", "--stages 2", "#2549c9", NESTED, dashed=True),
    Series("bracket, 4 stages", "--stages 4", "#8b36d9", NESTED, dashed=True),
    Series("rounds, own lies", "--algorithm rounds --stages 1", "#12805c"),
    Series("rounds, 2 stages", "--algorithm rounds --stages 2", "#2549c9", SPLITTING),
    Series("rounds, 4 stages", "--algorithm rounds --stages 4", "#8b36d9", ("search",)),
]
PANELS: dict[str, Callable[[Run], float]] = {
    "Matches": lambda run: run["matches"],
    "Honest party's bytes": lambda run: run["honest_bytes"],
    "Delay, seconds": lambda run: run["delay_seconds"],
    "Referee's hashes and machine steps": lambda run: run["referee_hashes"] + run["referee_steps"],
}
TABLED = (0, 4, 8, 12, 16, 20)
WIDTH, HEIGHT = 370, 210


def simulate(prt: str, series: Series, attack: str, power: int) -> Run:
    """Simulate 2^power Sybils on a network without faults, which the baselines do not model."""
    flags = f"--dishonest 2^{power} {series.flags} --attack {attack} --loss 0 --crashes 0".split()
    kept = ROOT / "target" / "tournament" / f"{series.name} {attack} {power}.json"
    if not kept.exists():
        print("prt simulate", *flags, file=sys.stderr)
        with subprocess.Popen([prt, "simulate", "--json", *flags], stdout=subprocess.PIPE) as child:
            report = json.load(child.stdout) if child.stdout else {}
            usage = os.wait4(child.pid, 0)[2]
        if not report.get("honest_won"):
            sys.exit(f"the honest party did not win: {report}")
        report["cpu_seconds"] = usage.ru_utime + usage.ru_stime
        report["peak_bytes"] = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        kept.parent.mkdir(parents=True, exist_ok=True)
        kept.write_text(json.dumps(report))
    run: Run = json.loads(kept.read_text())
    # Under rounds the honest party also waits for the matches of others.
    run["matches"] = run["matches_in_a_row" if "rounds" in series.flags else "honest_matches"]
    return run


def measure(prt: str, series: Series, power: int) -> list[Run]:
    return [simulate(prt, series, attack, power) for attack in series.attacks]


def worst(runs: dict[Series, dict[int, list[Run]]], value: Callable[[Run], float]) -> dict[Series, dict[int, float]]:
    return {series: {power: max(map(value, tried)) for power, tried in row.items()} for series, row in runs.items()}


def text(x: float, y: float, words: str, extra: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" {extra}>{words}</text>'


def raised(base: int, exponent: int) -> str:
    return f'{base}<tspan dy="-5" font-size="9">{exponent}</tspan>'


def line(series: Series, points: list[tuple[float, float]]) -> str:
    dashes = ' stroke-dasharray="6 3"' if series.dashed else ""
    path = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
    return f'<polyline points="{path}" stroke="{series.colour}"{dashes}/>'


def panel(title: str, values: dict[Series, dict[int, float]]) -> list[str]:
    """Both axes are logarithmic, so zeros are left out."""
    logs = {
        series: {power: math.log10(value) for power, value in points.items() if value > 0}
        for series, points in values.items()
    }
    every = [log for points in logs.values() for log in points.values()]
    low, high = math.floor(min(every)), math.ceil(max(every))

    def at(power: float, log: float) -> tuple[float, float]:
        return WIDTH * power / 20, HEIGHT * (high - log) / (high - low)

    parts = [text(0, -12, title, 'font-size="14" font-weight="bold"')]
    for log in range(low, high + 1):
        y = at(0, log)[1]
        parts.append(f'<path d="M0 {y:.1f}H{WIDTH}" stroke="#e3e6ea"/>')
        parts.append(text(-28, y + 4, raised(10, log)))
    parts += [text(at(power, 0)[0] - 6, HEIGHT + 19, raised(2, power)) for power in TABLED]
    parts.append(text(WIDTH / 2, HEIGHT + 36, "Sybils", 'text-anchor="middle"'))
    parts.append('<g fill="none" stroke-width="2" stroke-linejoin="round">')
    for series, points in logs.items():
        if points:
            parts.append(line(series, [at(*point) for point in points.items()]))
    return [*parts, "</g>"]


def plot(runs: dict[Series, dict[int, list[Run]]]) -> str:
    font = 'font-family="sans-serif" font-size="12" fill="#1b2330"'
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 900 640" width="900" {font}>',
        '<rect width="900" height="640" fill="#fff"/>',
    ]
    for index, series in enumerate(SERIES):
        x, y = 52 + 165 * (index % 5), 18 + 20 * (index // 5)
        parts.append(f'<g stroke-width="2">{line(series, [(x, y), (x + 24, y)])}</g>')
        parts.append(text(x + 30, y + 4, series.name))
    for index, (title, value) in enumerate(PANELS.items()):
        parts.append(f'<g transform="translate({52 + 440 * (index % 2)} {88 + 290 * (index // 2)})">')
        parts += [*panel(title, worst(runs, value)), "</g>"]
    return "\n".join([*parts, "</svg>\n"])


def table(title: str, rows: dict[str, dict[int, float]]) -> str:
    lines = [[title, *(f"2^{power}" for power in TABLED)], ["---", *["---:"] * len(TABLED)]]
    for name, row in rows.items():
        lines.append([name, *(f"{row[power]:,.0f}" if power in row else "" for power in TABLED)])
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def main() -> None:
    prt = sys.argv[1] if len(sys.argv) > 1 else str(ROOT / "target" / "release" / "prt")
    runs = {
        series: {power: measure(prt, series, power) for power in TABLED if power <= series.most}
        for series in SERIES
    }
    (ROOT / "docs" / "tournament.svg").write_text(plot(runs))
    for title, value in PANELS.items():
        print(table(title, {series.name: row for series, row in worst(runs, value).items()}))
    costs: dict[str, Callable[[Run], float]] = {
        "CPU time, s": lambda run: run["cpu_seconds"],
        "peak memory, MB": lambda run: run["peak_bytes"] / 1e6,
        "referee's hashes for each move": lambda run: run["referee_hashes"] / run["referee_moves"],
    }
    for series in SERIES[7:9]:
        print(table(series.name, {name: worst({series: runs[series]}, cost)[series] for name, cost in costs.items()}))


if __name__ == "__main__":
    main()
