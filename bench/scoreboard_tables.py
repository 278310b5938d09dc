#!/usr/bin/env python3
"""Writes the manual's tables from the scoreboard's rows and from bench/results/."""

import json
import re
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
STORE = ROOT / "bench/scoreboard.json"
PAGES = [ROOT / "README.md", ROOT / "bench/README.md", *ROOT.glob("docs/*.md")]

Row = dict[str, Any]
Columns = dict[str, Callable[[Row], str]]


def score(row: Row, model: str) -> float:
    return round(row[model]["score"], 1)


HEADLINE: Columns = {
    "Model": lambda row: row["title"],
    "Score": lambda row: row["metric"],
    "Multiply-adds removed": lambda row: f"{row['removed']:.0%}",
    "Dense": lambda row: f"{score(row, 'dense'):.1f}",
    "Sparse, in int8": lambda row: f"{score(row, 'sparse_int8'):.1f}",
    "Change": lambda row: f"{score(row, 'sparse_int8') - score(row, 'dense'):+.1f}",
    "Speed-up over ONNX Runtime's int8": lambda row: f"{row['speedup']:.2f}×",
}
SCORES: Columns = {
    "Model": lambda row: f"{row['title']}",
    "Hub name": lambda row: f"`{row['hub_name']}`",
    "Removed": lambda row: f"{row['removed']:.0%}",
    "Dense": lambda row: f"{row['dense']['score']:.2f}",
    "Sparse, in f32": lambda row: f"{row['sparse']['score']:.2f}",
    "Sparse, in int8": lambda row: f"{row['sparse_int8']['score']:.2f}",
    "Cosine to dense, in int8": lambda row: f"{row['sparse_int8']['cosine']:.3f}",
}
SPEED: Columns = {
    "Model": lambda row: row["title"],
    "Input": lambda row: row["input"],
    "ONNX Runtime, ms": lambda row: f"{row['peer_ms']:.1f}",
    "Ours, ms": lambda row: f"{row['our_ms']:.1f}",
    "Speed-up": lambda row: f"{row['speedup']:.2f}×",
}
COST: Columns = {
    "Model": lambda row: row["title"],
    "Examples without labels": lambda row: f"{row['examples']:,}",
    "Steps of recovery": lambda row: f"{row['steps']:,}",
    "CPU minutes": lambda row: f"{row['cut_cpu_seconds'] / 60:.1f}",
    "Peak memory": lambda row: f"{row['cut_peak_bytes'] / 1e9:.1f} GB",
}


def table(columns: Columns, rows: list[Row]) -> str:
    """A figure that a row does not have leaves its cell empty."""

    def cell(column: Callable[[Row], str], row: Row) -> str:
        try:
            return column(row)
        except KeyError:
            return ""

    lines = [list(columns), *([cell(column, row) for column in columns.values()] for row in rows)]
    text = ["| " + " | ".join(cells) + " |" for cells in lines]
    return "\n".join([text[0], "|---" * len(columns) + "|", *text[1:]])


def systems(rows: list[Row]) -> str:
    """Names the usual system, and then each other one once, with its rows."""
    usual = statistics.mode(row["system"] for row in rows)
    lines = [f"{usual}."]
    for other in sorted({row["system"] for row in rows} - {usual}):
        titles = "; ".join(row["title"] for row in rows if row["system"] == other)
        lines.append(f"These scoreboard rows are from {other}: {titles}.")
    return "\n".join(lines)


def generated_parts() -> dict[str, str]:
    rows = list(json.loads(STORE.read_text(encoding="utf-8")).values())
    tables = {"headline": HEADLINE, "scores": SCORES, "speed": SPEED, "cost": COST}
    parts = {name: table(columns, rows) for name, columns in tables.items()}
    stored = {file.stem: file.read_text("utf-8").strip() for file in ROOT.glob("bench/results/*")}
    return parts | stored | {"system": systems(rows)}


def with_tables(page: str) -> str:
    """Fills what lies between `<!-- table: NAME -->` and `<!-- end -->`."""
    parts = generated_parts()
    return re.sub(
        r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)",
        lambda found: f"{found[1]}{parts[found[2]]}\n{found[3]}",
        page,
        flags=re.DOTALL,
    )


def write_tables() -> str:
    """Returns the README's table."""
    for page in PAGES:
        page.write_text(with_tables(page.read_text(encoding="utf-8")), encoding="utf-8")
    return generated_parts()["headline"]


if __name__ == "__main__":
    write_tables()
