"""Tells a table's data from repeated headers, remarks, totals and broken lines."""

import re
from collections.abc import Iterable, Iterator

from rig.spec.cells import TableError, marks_no_reading
from rig.spec.dialect import SPACES, Layout, Row, is_value

_SUMMARY = re.compile(
    r"(?i)\s*(?:(?:grand )?totals?|sum(?:me|a)?|mean|average|avg|mittel(?:wert)?|průměr|celkem"
    r"|gesamt|min(?:imum)?|max(?:imum)?|std\.? ?dev\w*)\s*:?\s*"
)


class DataRows:
    """The data rows of a table, each as wide as the header; `notes` says what was left out."""

    def __init__(
        self, rows: Iterable[Row], layout: Layout, separator: str, ends_cleanly: bool = True
    ) -> None:
        self._rows, self._layout, self._separator = rows, layout, separator
        self._ends_cleanly = ends_cleanly
        self.misfits: list[int] = []
        self.notes: list[str] = []

    def __iter__(self) -> Iterator[Row]:
        width = len(self._layout.headings)
        repeated = {cells[0]: list(cells) for cells in self._layout.header_rows}
        held: list[Row] = []  # the last rows wait, for they may be totals or cut short
        count = 0
        for line, cells in self._rows:
            if line < self._layout.first_line or repeated.get(cells[0]) == cells:
                continue
            if cells[0].startswith("#") and not marks_no_reading(cells[0]):
                continue
            held.append((line, cells))
            if len(held) > 8:
                count += 1
                row = held.pop(0)
                if len(row[1]) == width or self._fit(row, width):
                    yield row
        yield from [row for row in self._without_ending(held) if self._fit(row, width)]
        self._judge_misfits(count + len(held), width)

    def _without_ending(self, rows: list[Row]) -> list[Row]:
        widths = {len(cells) for _, cells in rows[:-1]}
        cut = not self._ends_cleanly and len(widths) == 1 and len(rows[-1][1]) < min(widths)
        if cut and any(map(is_value, rows[-1][1])):
            self.notes.append(f"line {rows.pop()[0]} is cut short and was left out")
        for column in range(min(2, len(self._layout.headings))):
            labels = [cells[column] if column < len(cells) else "" for _, cells in rows]
            keep = len(rows)
            while keep and _SUMMARY.fullmatch(labels[keep - 1]):
                keep -= 1
            # In a column of labels, "min" and "max" may well name operating points.
            if 0 < keep < len(rows) and (
                is_value(labels[keep - 1])
                or "m" not in labels[keep].lower()[:1]
                or "mean" in labels[keep].lower()
            ):
                self.notes.append(f"the summary from line {rows[keep][0]} on was left out")
                rows = rows[:keep]
        while rows and not any(is_value(cell) or marks_no_reading(cell) for cell in rows[-1][1]):
            rows.pop()
        return rows

    def _fit(self, row: Row, width: int) -> bool:
        line, cells = row
        if len(cells) == width:
            return True
        extra = [cell for cell in cells[width:] if cell.strip()]
        if len(cells) > width and not extra:
            del cells[width:]
        elif not any(map(is_value, cells)):
            return False
        elif extra and not is_value(cells[width - 1]):
            cells[width - 1 :] = [self._separator.join(cells[width - 1 :])]  # an unquoted remark
        elif extra and self._separator != "," and not any(map(is_value, extra)):
            del cells[width:]  # a remark beside the table
        elif extra or self._separator == SPACES:
            self.misfits.append(line)
            return False
        else:
            cells += [""] * (width - len(cells))
        return True

    def _judge_misfits(self, rows: int, width: int) -> None:
        if not self.misfits:
            return
        what = f"{len(self.misfits)} of {rows} rows do not have {width} cells"
        if len(self.misfits) > max(1, rows // 50):
            raise TableError(
                f"{what}, so their values cannot be told apart",
                "save the table with semicolons or tabs between the cells",
                line=self.misfits[0],
                key="file: {separator: ...}",
            )
        self.notes.append(f"{what} and were left out, first on line {self.misfits[0]}")
