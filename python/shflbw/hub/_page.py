"""What the command has found, as text and as a page that needs no other file."""

from dataclasses import dataclass, field
from html import escape

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse }
th, td { border-bottom: 1px solid #8884; padding: 0.2rem 0.8rem; text-align: left }
"""


@dataclass
class Section:
    title: str
    rows: list[list[str]] = field(default_factory=list)
    """The first is the heading."""
    notes: list[str] = field(default_factory=list)

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in self.rows]
        return "\n".join([*lines, *self.notes])

    def html(self) -> str:
        rows = (
            "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
            for number, row in enumerate(self.rows)
            for tag in ["td" if number else "th"]
        )
        table = "".join(f"<tr>{row}</tr>\n" for row in rows)
        notes = "".join(f"<p>{escape(note)}</p>\n" for note in self.notes)
        return f"<h2>{escape(self.title)}</h2>\n<table>\n{table}</table>\n{notes}"


def page(title: str, sections: list[Section]) -> str:
    return (
        f'<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n<title>{escape(title)}</title>'
        f"\n<style>{_STYLE}</style>\n<h1>{escape(title)}</h1>\n"
        f"{''.join(section.html() for section in sections)}</html>\n"
    )
