"""The report's page and its pieces. Everything that goes in as text is escaped here."""

from __future__ import annotations

import html
from collections.abc import Iterable

# The generator tells this page from those that unrecorded.py recognises.
_HEAD = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="generator" content="pln-cl">
<title>Poisson log-normal regression</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; max-width: 80em; margin: 2em auto; padding: 0 1em; }
h2 { margin-top: 2em; border-bottom: 1px solid #ccc; }
img { display: block; max-width: 100%; margin: 1em 0; }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums; }
table { display: block; overflow-x: auto; font-size: 14px; }
caption { font-weight: bold; text-align: left; }
th, td { padding: 0.1em 0.7em; }
td:last-child:not(:empty) { min-width: 9em; }
th { border-bottom: 1px solid #888; vertical-align: bottom; }
tr:nth-child(even) { background: #f4f4f4; }
summary { cursor: pointer; font-weight: bold; margin-top: 0.5em; }
p { overflow-wrap: anywhere; }
.formula { font-family: monospace; }
.note { color: #555; }
div { margin: 1em 0; }
div p { margin: 0.3em 0; }
.warning { border-left: 4px solid #d9a21b; background: #fdf8ec; padding: 0.5em 1em; }
.serious { border-color: #b2182b; background: #fdf2f2; }
</style>
</head>
<body>
<h1>Poisson log-normal regression</h1>"""


def page(parts: Iterable[str]) -> str:
    return "\n".join([_HEAD, *parts, "</body>\n</html>\n"])


def heading(text: str, level: int = 2) -> str:
    return f"<h{level}>{html.escape(text)}</h{level}>"


def paragraph(text: str, kind: str = "") -> str:
    start = f'<p class="{kind}">' if kind else "<p>"
    return f"{start}{html.escape(text)}</p>"


def block(title: str, texts: Iterable[str], kind: str) -> str:
    start = f'<div class="{kind}"><b>{html.escape(title)}</b>'
    return "\n".join([start, *map(paragraph, texts), "</div>"])


def folded(title: str, parts: Iterable[str], is_open: bool = False) -> str:
    """Return parts that a click on their title shows or hides."""
    start = f"<details{' open' * is_open}><summary>{html.escape(title)}</summary>"
    return "\n".join([start, *parts, "</details>"])
