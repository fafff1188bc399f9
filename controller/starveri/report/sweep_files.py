"""Writes a sweep's table and its chart."""

from pathlib import Path

from starveri.evaluation.findings import Chart, Table
from starveri.report.charts import draw, encoded
from starveri.report.figures_csv import csv_text
from starveri.report.output_folder import OutputFolder
from starveri.simulation.provenance import fingerprint


def write_sweep(table: Table, chart: Chart, folder: OutputFolder) -> list[Path]:
    figure, text = draw(chart), csv_text(table, digits=12)
    files = {
        f"{table.name}.csv": text.encode(errors="replace"),
        f"{chart.name}.png": encoded(figure, "png", dpi=130),
        f"{chart.name}.pdf": encoded(figure, "pdf"),
    }
    folder.publish({"sweep": files}, fingerprint(text, ()))
    return [folder.path / name for name in files]
