import importlib.util
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def test_the_manual_shows_the_stored_rows():
    file = ROOT / "bench/scoreboard_tables.py"
    spec = importlib.util.spec_from_file_location(file.stem, file)
    tables = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(tables)
    assert "| DistilBERT on SST-2 |" in (ROOT / "README.md").read_text(encoding="utf-8")
    for page in tables.PAGES:
        text = page.read_text(encoding="utf-8")
        assert tables.with_tables(text) == text, "run bench/scoreboard_tables.py"
