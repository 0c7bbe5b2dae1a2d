"""Small writers of workbooks, from the formats' specifications, so that no sample need be kept."""

import io
import struct
import zipfile
from xml.sax.saxutils import escape

import openpyxl
import pytest

ERROR_CODES = {"#DIV/0!": 7, "#REF!": 23, "#N/A": 42}
RELATIONSHIP = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/worksheet"


def zipped(parts):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def xlsx(cells):
    book = openpyxl.Workbook()
    for (row, column), value in cells.items():
        book.active.cell(row + 1, column + 1, value)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def ods(cells):
    def cell(value):
        if not isinstance(value, str):
            return f'<table:table-cell office:value-type="float" office:value="{value}"/>'
        if value.startswith("="):
            return f'<table:table-cell table:formula="of:{value}"/>'
        error = ' office:string-value="" calcext:value-type="error"' if value in ERROR_CODES else ""
        start = f'<table:table-cell office:value-type="string"{error}>'
        return f"{start}<text:p>{escape(value)}</text:p></table:table-cell>"

    body = ""
    last = -1
    for row in sorted({row for row, _ in cells}):
        if row > last + 1:
            body += f'<table:table-row table:number-rows-repeated="{row - last - 1}">'
            body += "<table:table-cell/></table:table-row>"
        body += "<table:table-row>"
        left = -1
        for column in sorted(column for at, column in cells if at == row):
            if column > left + 1:
                body += f'<table:table-cell table:number-columns-repeated="{column - left - 1}"/>'
            body += cell(cells[row, column])
            left = column
        body += "</table:table-row>"
        last = row
    content = (
        '<office:document-content><office:body><office:spreadsheet><table:table table:name="A">'
        f"{body}</table:table></office:spreadsheet></office:body></office:document-content>"
    )
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": kind, "META-INF/manifest.xml": "<m/>", "content.xml": content})


def xlsb(cells):
    def varying(number):
        return (
            bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varying(number >> 7)
        )

    def record(kind, content=b""):
        return varying(kind) + varying(len(content)) + content

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    sheet = record(129) + record(148, bytes(16)) + record(145)
    last = None
    for (row, column), value in sorted(cells.items()):
        if row != last:
            sheet += record(0, struct.pack("<I", row) + bytes(13))
        last = row
        place = struct.pack("<II", column, 0)
        if not isinstance(value, str):
            sheet += record(5, place + struct.pack("<d", value))
        elif value in ERROR_CODES:
            sheet += record(3, place + bytes([ERROR_CODES[value]]))
        elif value.startswith("="):
            sheet += record(9, place + bytes(10) + b"\3\0\0\0\x1e\1\0" + bytes(4))
        else:
            sheet += record(6, place + text(value))
    book = record(131) + record(143) + record(156, bytes(8) + text("rId1") + text("A"))
    link = f'<Relationship Id="rId1" Type="{RELATIONSHIP}" Target="worksheets/sheet1.bin"/>'
    main = RELATIONSHIP.replace("worksheet", "officeDocument")
    root = f'<Relationship Id="rId1" Type="{main}" Target="xl/workbook.bin"/>'
    return zipped(
        {
            "_rels/.rels": f"<Relationships>{root}</Relationships>",
            "xl/workbook.bin": book + record(144) + record(157, bytes(26)) + record(132),
            "xl/_rels/workbook.bin.rels": f"<Relationships>{link}</Relationships>",
            "xl/worksheets/sheet1.bin": sheet + record(146) + record(130),
        }
    )


def compound(name, stream):
    """Return a compound file of one stream, of up to 63 KB."""
    end, free = 0xFFFFFFFE, 0xFFFFFFFF
    count = max(8, -(-len(stream) // 512))
    links = [0xFFFFFFFD, end, *range(3, count + 2), end]

    def entry(title, kind, child, first, size):
        about = struct.pack("<HBBIII", 2 * len(title) + 2, kind, 1, free, free, child)
        start = title.encode("utf-16-le").ljust(64, b"\0") + about
        return start.ljust(116, b"\0") + struct.pack("<IQ", first, size)

    header = (
        bytes.fromhex("d0cf11e0a1b11ae1") + bytes(16) + struct.pack("<5H6x", 62, 3, 0xFFFE, 9, 6)
    )
    header += struct.pack("<10I", 0, 1, 1, 0, 4096, end, 0, end, 0, 0)
    table = struct.pack(f"<{len(links)}I", *links)
    directory = entry("Root Entry", 5, 1, end, 0) + entry(name, 2, free, 2, 512 * count)
    return (
        header.ljust(512, b"\xff")
        + table.ljust(512, b"\xff")
        + directory.ljust(512, b"\0")
        + stream.ljust(512 * count, b"\0")
    )


def xls(cells):
    def record(kind, content=b""):
        return struct.pack("<HH", kind, len(content)) + content

    sheet = record(0x809, struct.pack("<HH12x", 0x600, 16))
    for (row, column), value in sorted(cells.items()):
        place = struct.pack("<HHH", row, column, 0)
        if not isinstance(value, str):
            sheet += record(0x203, place + struct.pack("<d", value))
        elif value in ERROR_CODES:
            sheet += record(0x205, place + bytes([ERROR_CODES[value], 1]))
        elif value.startswith("="):
            sheet += record(6, place + b"\3\0\0\0\0\0\xff\xff" + bytes(6) + b"\3\0\x1e\1\0")
        else:
            sheet += record(
                0x204, place + struct.pack("<HB", len(value), 1) + value.encode("utf-16-le")
            )
    start = record(0x809, struct.pack("<HH12x", 0x600, 5))
    listed = record(0x85, struct.pack("<IBBBB", len(start) + 17, 0, 0, 1, 0) + b"A")
    return compound("Workbook", start + listed + record(10) + sheet + record(10))


WRITERS = {"xlsx": xlsx, "xlsb": xlsb, "xls": xls, "ods": ods}


@pytest.fixture(scope="session")
def workbook():
    """Return the bytes of a workbook, from rows and from further cells by row and column."""

    def write(kind, rows, more=()):
        if kind == "encrypted":
            return compound("EncryptedPackage", b"")
        cells = {
            (row, column): value
            for row, values in enumerate(rows)
            for column, value in enumerate(values)
            if value != "" and value is not None
        }
        return WRITERS[kind](cells | dict(more))

    return write


@pytest.fixture(scope="session")
def repack():
    """Return a workbook's archive with a function applied to each part's name and content."""

    def change(data, edit):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return zipped({name: edit(name, archive.read(name)) for name in archive.namelist()})

    return change
