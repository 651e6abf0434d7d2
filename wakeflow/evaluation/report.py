"""What an evaluation hands back: text to print, and tables and plots to keep."""

from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from wakeflow.catalogue.export.tables import without_formulas


@dataclass
class Report:
    sections: list[str] = field(default_factory=list)
    details: dict[str, pd.DataFrame] = field(default_factory=dict)
    figures: dict[str, Figure] = field(default_factory=dict)

    def add(self, title: str, body: str) -> None:
        self.sections.append(f"## {title}\n\n{body}\n")

    @property
    def text(self) -> str:
        return "\n".join(self.sections)

    def save(self, folder: Path) -> None:
        """Write tables.md, a CSV file for each table of details, and a PNG file for each figure."""
        (folder / "tables.md").write_text(self.text, encoding="utf-8")
        for name, table in self.details.items():
            without_formulas(table).to_csv(folder / f"{name}.csv", index=False, float_format="%.6g")
        for name, figure in self.figures.items():
            figure.savefig(folder / f"{name}.png")
