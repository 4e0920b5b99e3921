"""Files that no Python library writes, built byte by byte."""

import io
import struct
import zipfile

import openpyxl


def zipped(parts):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def xlsx_parts(rows):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(buffer)
    with zipfile.ZipFile(buffer) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def xls_bytes(rows, theme):
    """One BIFF8 sheet in a compound file. `theme` is the zip that Excel embeds, or empty."""

    def record(kind, body=b""):
        return struct.pack("<HH", kind, len(body)) + body

    def start(kind):
        return record(0x809, struct.pack("<HH12x", 0x600, kind))

    def cell(row, column, value):
        place = struct.pack("<HHH", row, column, 0)
        if isinstance(value, str):
            return record(0x204, place + struct.pack("<HB", len(value), 0) + value.encode())
        return record(0x203, place + struct.pack("<d", value))

    def entry(name, kind, child, first, size):
        title = f"{name}\0".encode("utf-16-le")
        return struct.pack(
            "<64sHBBiii36xiQ", title, len(title), kind, 1, -1, -1, child, first, size
        )

    head = start(5) + record(0xE0, bytes(20))
    tail = (record(0x896, struct.pack("<H14x", 0x896) + theme) if theme else b"") + record(10)
    head += record(0x85, struct.pack("<I2xBB1s", len(head) + 13 + len(tail), 1, 0, b"a"))
    cells = b"".join(cell(i, j, x) for i, row in enumerate(rows) for j, x in enumerate(row))
    stream = (head + tail + start(16) + cells + record(10)).ljust(4096, b"\0")
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack(
        "<16x5H10x9i", 62, 3, 0xFFFE, 9, 6, 1, 1, 0, 4096, -2, 0, -2, 0, 0
    )
    chain = struct.pack("<10i", -3, -2, *range(3, 10), -2)
    folder = entry("Root Entry", 5, 1, -2, 0) + entry("Workbook", 2, -1, 2, 4096)
    return (
        header.ljust(512, b"\xff") + chain.ljust(512, b"\xff") + folder.ljust(512, b"\0") + stream
    )


def catalogue_bytes(name, labels):
    """A 32-bit SAS catalogue with one format, for positive codes."""
    block = struct.pack("<8x8s22xII60x", name.encode(), len(labels), len(labels))
    for position, code in enumerate(labels):
        block += struct.pack("<2xH6xI8x", 24, position) + struct.pack(">d", -code)
    for label in labels.values():
        block += struct.pack("<8xH", len(label)) + label.encode() + b"\0"
    file = bytearray(1024 + 4 * 4096)
    for offset, content in {
        12: bytes.fromhex("c2ea8163b31411cfbd92080009c7318c181f1011"),
        37: b"\x01",  # Little-endian.
        196: struct.pack("<III8x8s", 1024, 4096, 4, b"9.0401M0"),  # Header, page, pages, release.
        1024 + 4096 + 856: struct.pack("<4sIH40xc", b"XLSR", 4, 16, b"O"),  # Where the block is.
        1024 + 3 * 4096 + 16: struct.pack("<6xH8x", len(block)) + block,
    }.items():
        file[offset : offset + len(content)] = content
    return bytes(file)
