"""Excel workbooks, as the text of their cells."""

import datetime
import zipfile
from collections.abc import Iterator
from typing import IO, TYPE_CHECKING, Any

from evalfleet.datasets.rows import MAX_DOCUMENT_BYTES, Origin
from evalfleet.datasets.tables import Cells
from evalfleet.errors import JobError
from evalfleet.support.templates import column_key
from evalfleet.support.text import install_hint, suggest

if TYPE_CHECKING:
    from python_calamine import CalamineSheet, CalamineWorkbook


def read_sheet(file: IO[bytes], wanted: str | None, origin: Origin) -> Iterator[Cells]:
    try:
        from python_calamine import CalamineError, CalamineWorkbook
    except ImportError:
        raise JobError(
            f"Reading {origin.name} needs python-calamine. {install_hint('excel')}"
        ) from None
    try:
        if _unpacked_size(file) > MAX_DOCUMENT_BYTES:
            raise origin.too_large()
        with CalamineWorkbook.from_filelike(file) as book:
            sheet = _named(book, wanted, origin) if wanted else _first_filled(book, origin)
    except (CalamineError, zipfile.BadZipFile) as error:
        raise JobError(
            f"{origin.name} cannot be read as a workbook: {error}. "
            "Save it again as xlsx, with no password and no stray cells far from the table."
        ) from None
    if sheet is not None and sheet.start is not None:
        for number, cells in enumerate(sheet.iter_rows(), 1):
            yield number, [_text(cell) for cell in cells]


def _unpacked_size(file: IO[bytes]) -> int:
    size = 0
    if zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as archive:
            size = sum(part.file_size for part in archive.filelist if part.filename.endswith("xml"))
    file.seek(0)
    return size


def _named(book: "CalamineWorkbook", wanted: str, origin: Origin) -> "CalamineSheet":
    for name in book.sheet_names:
        if column_key(name) == column_key(wanted):
            return book.get_sheet_by_name(name)
    raise JobError(f"{origin.name} has no sheet '{wanted}'. {suggest(wanted, book.sheet_names)}")


def _first_filled(book: "CalamineWorkbook", origin: Origin) -> "CalamineSheet | None":
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    visible = [
        sheet.name
        for sheet in book.sheets_metadata
        if sheet.visible == SheetVisibleEnum.Visible and sheet.typ == SheetTypeEnum.WorkSheet
    ]
    for name in visible:
        sheet = book.get_sheet_by_name(name)
        if sheet.start is None:
            continue
        if len(visible) > 1:
            origin.note(
                f"read the sheet '{name}', of {', '.join(visible)}. "
                'For another, set sheet = "..." in the job file.'
            )
        return sheet
    return None


def _text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell.replace("\r\n", "\n")
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, float):
        # Excel shows 15 digits, and beyond them lies the noise of binary fractions.
        return str(int(cell)) if cell.is_integer() and abs(cell) < 2**53 else f"{cell:.15g}"
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return str(cell.date())
    return str(cell)
