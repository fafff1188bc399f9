"""The reproduction's report: one page that needs no other file, with CSV and PDF beside it."""

import base64
import math
import re
from collections.abc import Iterator
from html import escape
from pathlib import Path

from starveri.evaluation.experiments.catalogue import EXPERIMENTS
from starveri.evaluation.findings import Cell, Chart, Table
from starveri.evaluation.reproduce import Reproduction, Section
from starveri.report.charts import draw, encoded
from starveri.report.figures_csv import csv_text
from starveri.report.output_folder import OutputFolder

TITLE = "StarVeri: the paper, reproduced"

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 3rem; border-bottom: 1px solid #ccc }
h3 { margin: 2rem 0 .4rem; font-size: 1rem }
p { max-width: 50rem }
img { max-width: 100% }
dl { display: grid; grid-template-columns: max-content auto; gap: .1rem 1rem }
dt { font-weight: 600 } dd { margin: 0 }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .6rem; text-align: right; border-bottom: 1px solid #e4e4e4 }
th { vertical-align: bottom; border-bottom-color: #888 }
.text { text-align: left } td:first-child { white-space: nowrap }
.paper { background: #f1f1f1 }
.kind { font-size: 12px; font-weight: 400; padding: .1rem .5rem; border-radius: 1rem }
.measured { background: #cdebe2 } .simulated { background: #d3e7f5 }
.computed { background: #faeacb }
.note, h3 a { font-size: 13px; font-weight: 400; color: #555 }
.left-out { border-left: 4px solid #d55e00; padding-left: 1rem }
"""

_KEY = (
    '<p>Our figures are <span class="kind measured">measured</span> on real packets,'
    ' <span class="kind simulated">simulated</span> in the model of the network, or'
    ' <span class="kind computed">computed</span> by formula.'
    ' <span class="paper">Grey columns</span> quote the paper. A dash is no figure.</p>'
)


def write_report(
    reproduction: Reproduction, folder: Path | OutputFolder, name: str = "report"
) -> Path:
    """Writes `name`.html, data/*.csv and figures/*.pdf, and returns the page's path."""
    if not isinstance(folder, OutputFolder):
        folder = OutputFolder(folder, "reproduce")
    sections = reproduction.sections
    files: dict[str, dict[str, bytes]] = {section.experiment.name: {} for section in sections}
    about = (f"<dt>{escape(k)}</dt><dd>{escape(v)}</dd>" for k, v in reproduction.about.items())
    contents = (
        f'<li><a href="#{section.experiment.name}">{escape(section.experiment.title)}</a>'
        f"{' (live trials left out)' if section.left_out else ''}</li>"
        for section in sections
    )
    lines = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{TITLE}</title><style>{_STYLE}</style><h1>{TITLE}</h1>",
        f"<dl>{''.join(about)}</dl>{_KEY}<ol>{''.join(contents)}</ol>",
        *(_section(section, files[section.experiment.name]) for section in sections),
        "</html>",
    ]
    page = f"{name}.html"
    files[page] = {page: "\n".join(lines).encode(errors="replace")}
    folder.publish(files, reproduction.fingerprint, _named_as_results(folder.path))
    return folder.path / page


def _named_as_results(folder: Path) -> Iterator[str]:
    experiment = f"({'|'.join(each.name for each in EXPERIMENTS)})"
    part = rf"{experiment}(-[a-z-]+)?"
    ours = re.compile(rf"report(-{experiment})*\.html|data/{part}\.csv|figures/{part}\.pdf")
    paths = (path for pattern in ("*", "data/*", "figures/*") for path in folder.glob(pattern))
    return filter(ours.fullmatch, (path.relative_to(folder).as_posix() for path in paths))


def _section(section: Section, files: dict[str, bytes]) -> str:
    """Adds the files that it links to."""
    experiment, findings = section.experiment, section.findings
    lines = [f'<h2 id="{experiment.name}">{escape(experiment.title)}</h2>']
    lines.append(f"<p>{escape(findings.method)}</p>")
    for reason in dict.fromkeys(section.left_out.values()):
        names = (f"<li>{escape(n)}</li>" for n, why in section.left_out.items() if why == reason)
        lines.append(f'<div class="left-out"><p>Left out: {escape(reason)}</p>')
        lines.append(f"<ul>{''.join(names)}</ul></div>")
    for part in [*findings.parts, *([section.host] if section.host else [])]:
        files[f"data/{part.name}.csv"] = csv_text(part).encode()
        links = f'<a href="data/{part.name}.csv">CSV</a>'
        if isinstance(part, Chart):
            links += f' <a href="figures/{part.name}.pdf">PDF</a>'
        kind = f'<span class="kind {part.kind}">{part.kind}</span>'
        lines.append(f"<h3>{escape(part.title)} {kind} {links}</h3>")
        lines.append(_chart(part, files) if isinstance(part, Chart) else _table(part))
        if part.note:
            lines.append(f'<p class="note">{escape(part.note)}</p>')
    return "\n".join(lines)


def _chart(chart: Chart, files: dict[str, bytes]) -> str:
    figure = draw(chart)
    files[f"figures/{chart.name}.pdf"] = encoded(figure, "pdf")
    image = base64.b64encode(encoded(figure, "svg")).decode()
    description = escape(f"{chart.title}: {chart.y_label} against {chart.x_label}")
    return f'<img alt="{description}" src="data:image/svg+xml;base64,{image}">'


def _table(table: Table) -> str:
    classes = []
    for index, heading in enumerate(table.headings):
        is_text = any(isinstance(row[index], str) for row in table.rows)
        quotes_paper = heading.startswith("Paper")
        classes.append(' class="text"' if is_text else ' class="paper"' if quotes_paper else "")
    rows = [("th", table.headings), *(("td", row) for row in table.rows)]
    lines = (
        "".join(f"<{tag}{c}>{_cell(v)}</{tag}>" for c, v in zip(classes, row, strict=True))
        for tag, row in rows
    )
    return f'<div class="scroll"><table><tr>{"</tr><tr>".join(lines)}</tr></table></div>'


def _cell(value: Cell) -> str:
    if isinstance(value, str):
        return escape(value)
    if value is None or math.isnan(value):
        return "&ndash;"
    if isinstance(value, int):
        return f"{value:,}"
    # A rare error must not read as none.
    return "&lt; 0.01" if 1e-9 < value < 0.005 else f"{value:z,.2f}"
