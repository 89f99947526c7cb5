"""Read CSV and TSV files: find the encoding, the separator and the header, then keep every cell as text."""

import codecs
import csv
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from bayesjm.errors import DataWarning, InputError, name_some
from bayesjm.files.columns import column_key
from bayesjm.files.options import Options
from bayesjm.limits import LIMITS, check_limit

HEAD_ROWS = 200
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BATCH_CELLS = 500_000
_LONGEST_LINE = 4_000_000
_HEAD_BYTES = 200_000
_MOST_GAPS = 10_000_000


def read_delimited(raw: bytes, where: str, options: Options, key: str | None) -> tuple[pd.DataFrame, str]:
    """Return the cells, indexed by row number, and the separator. `key` is a column to find the header by."""
    raw = _utf8(raw, where, options.encoding)
    if b"\r" in raw:
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if raw.startswith(b"```"):  # pasted with its code fence
        raw = re.sub(rb"(?m)^```\w*$", b"", raw)
    line_count = raw.count(b"\n")
    check_limit("rows", line_count - 1)
    lines = _head(raw, options.header_row or 0, where)
    if not any(line.strip() for line in lines):
        raise InputError(f"{where.capitalize()} is empty.")
    delimiter = _delimiter(lines, options, key)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        rows, ends = zip(*((row, reader.line_num) for row in reader), strict=True)
    except csv.Error as error:
        raise _unparsed(error, where, reader.line_num) from None
    check_limit("columns", max(map(len, rows)))
    top = find_header(rows, where, options, key)
    header = rows[top]
    if not header:
        raise InputError(
            f"Row {top + 1} of {where} is empty, so it cannot be the header (option header_row)."
        )
    check_limit("cells", len(header) * line_count)
    check_sparseness(line_count, len(header), len(raw), where)
    body = memoryview(raw)[sum(len(line.encode()) for line in lines[: ends[top]]) :]
    cells = _regular_rows(body, delimiter, len(header))
    if cells is None:
        cells = _irregular_rows(body, delimiter, header, top + 2, where)
    frame = cells.to_pandas(types_mapper=pd.ArrowDtype)
    frame.columns, frame.index = header, pd.RangeIndex(top + 2, top + 2 + len(frame))
    return frame, delimiter


def check_sparseness(rows: int, columns: int, stored: int, where: str) -> None:
    """Refuse a small file that spans a vast table, given the most cells that it can have stored."""
    if rows * columns > max(_MOST_GAPS, 20 * stored):
        raise InputError(
            f"{where.capitalize()} spans {rows:,} rows and {columns:,} columns but is nearly empty, which is "
            f"past the limit of {_MOST_GAPS:,} cells for such a table. Delete stray cells and empty rows."
        )


def find_header(rows: Sequence[Sequence[object]], where: str, options: Options, key: str | None) -> int:
    """Return the position of the header: the first row that names `key`, or else the first full one."""
    if options.header_row is not None:
        if options.header_row > len(rows):
            raise InputError(f"{where.capitalize()} has no row {options.header_row} (option header_row).")
        return options.header_row - 1
    filled = [[cell for cell in map(column_key, row) if cell] for row in rows[:HEAD_ROWS]]
    usual = Counter(len(cells) for cells in filled if cells).most_common(1)
    if not usual:
        raise InputError(f"{where.capitalize()} is empty.")
    named = [i for i, cells in enumerate(filled) if key is not None and column_key(key) in cells]
    # A line of export details may name the id too, but it is narrower than the table.
    full = [i for i, cells in enumerate(filled) if len(cells) >= usual[0][0]]
    unnamed_first = [i for i in range(full[0]) if len(filled[i]) == usual[0][0] - 1 > 1]
    return next(iter([i for i in named if i in full] or named or unnamed_first[-1:] or full))


def _head(raw: bytes, header_row: int, where: str) -> list[str]:
    """Return the lines in which to look for the header: fewer of them if they are very long."""
    lines, size = [], 0
    for line in itertools.islice(_lines(raw, where), HEAD_ROWS + header_row):
        lines.append(line)
        size += len(line)
        if size > _HEAD_BYTES and len(lines) >= header_row + 20:
            break
    return lines


def _lines(raw: bytes | memoryview, where: str) -> Iterator[str]:
    stream = io.BytesIO(raw)
    while line := stream.readline(_LONGEST_LINE + 1):
        if len(line) > _LONGEST_LINE:
            raise InputError(f"{where.capitalize()} has a line past the limit of {_LONGEST_LINE:,} bytes.")
        yield line.decode()


def _unparsed(error: csv.Error, where: str, row: int) -> InputError:
    if "field limit" in str(error):
        return InputError(
            f"{where.capitalize()} has a cell past the limit of {csv.field_size_limit():,} characters near "
            f"row {row}. Look for an unclosed quote, or set the option delimiter."
        )
    return InputError(f"{where.capitalize()} has a stray or unclosed quote in row {row}.")


def _utf8(raw: bytes, where: str, encoding: str | None) -> bytes:
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:4_096]
    if marked is None and encoding is None and head.count(0) > len(head) // 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if raw.isascii() and marked is None and encoding is None:
        return raw
    name = marked or encoding or "utf-8"
    try:
        return raw.decode(name).encode()
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Usual ones are utf-8, cp1252 and cp1250.") from None
    except UnicodeError as error:
        row = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
    # A few accents among plain letters are Western European; other scripts come as runs of high bytes.
    foreign = rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{3}|[\xc2-\xc5][\x80-\xbf]|[\x00-\x08]"
    if marked is None and encoding is None and not re.search(foreign, raw):
        text = raw.decode("cp1252")
        word = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)
        warnings.warn(
            f"{where.capitalize()} is not UTF-8, so it was read as Western European Windows text (cp1252). "
            f"If {word[0] if word else ''!r} in row {row} looks wrong, set the option encoding.",
            DataWarning,
            stacklevel=2,
        )
        return text.encode()
    raise InputError(
        f"{where.capitalize()} is not {name} text (row {row}). Set the option encoding to its code page, "
        "such as cp1252 (Western), cp1250 (Central European), cp1251 (Cyrillic), cp932 (Japanese) or gbk "
        "(Chinese), or save it as UTF-8."
    )


def _delimiter(lines: list[str], options: Options, key: str | None) -> str:
    if options.delimiter is not None:
        delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(options.delimiter, options.delimiter)
        if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
            raise InputError(
                f"The option delimiter must be one character, 'tab' or 'space', not {delimiter!r}."
            )
        return delimiter
    if declared := re.fullmatch(r'"?sep=([,;\t|])"?\n', lines[0]):
        return declared[1]

    def merit(delimiter: str) -> tuple[int, int]:
        """Rate a separator by the width of a header that names the key, then by rows of equal width."""
        try:
            rows = list(csv.reader(filter(str.strip, lines), delimiter=delimiter, skipinitialspace=True))
        except csv.Error:  # under the wrong separator, a long line is one overlong cell
            return 0, 0
        width, agreeing = Counter(map(len, rows)).most_common(1)[0]
        if width > LIMITS["columns"][0]:
            return width, agreeing  # too wide to be worth searching
        wanted = column_key(key or "")
        named = any(wanted in map(column_key, row) for row in rows if key and len(row) >= width)
        return (named * width, agreeing) if width > 1 else (0, 0)

    best = max("\t;|,", key=merit)  # on a tie the comma loses, since it may be the decimal mark
    if not merit(best)[0] and merit(" ")[0]:
        return " "
    return best if merit(best)[1] else ","


def _regular_rows(body: memoryview, delimiter: str, width: int) -> pa.Table | None:
    """Parse quickly, or return None where the rows need a closer look."""
    if delimiter == " ":
        return None
    names = [str(i) for i in range(width)]
    try:
        cells = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(body)),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 22),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    # A line break in a cell may be an unclosed quote that swallowed rows; a quote may follow a space.
    if re.search(b'"', body) and any(pc.any(pc.match_substring_regex(c, '\n|^ +"')).as_py() for c in cells):
        return None
    return cells


def _irregular_rows(body: memoryview, delimiter: str, header: list[str], first: int, where: str) -> pa.Table:
    text = _lines(body, where)
    padded_quote = re.compile(f'" +(?={re.escape(delimiter)}|$)')
    lines = (line.strip() if delimiter == " " else padded_quote.sub('"', line) for line in text)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    width = len(header)
    named = max((i + 1 for i, name in enumerate(header) if name.strip()), default=width)
    schema = pa.schema([(str(i), pa.string()) for i in range(width)])
    batches, short, long, number = [], [], [], first - 1
    try:
        while True:
            rows = []
            for row in itertools.islice(reader, _BATCH_CELLS // width):
                number += 1
                if len(row) != width:
                    if "".join(row[width:]).strip():
                        long.append(number)
                    elif len(row) < named and "".join(row).strip():
                        short.append(number)
                    row = [*row, *[""] * width][:width]
                rows.append(row)
            if not rows:
                break
            batches.append(pa.record_batch(list(map(list, zip(*rows, strict=True))), schema=schema))
    except csv.Error as error:
        raise _unparsed(error, where, number + 1) from None
    if long:
        raise InputError(
            f"{where.capitalize()} has more cells than its header ({width}) in rows {name_some(long)}. Quote "
            f"cells that contain {delimiter!r}, or set the option delimiter or header_row."
        )
    if short and delimiter == " ":
        raise InputError(
            f"{where.capitalize()} lacks cells in rows {name_some(short)}. Write NA in the gaps."
        )
    if short:
        warnings.warn(
            f"{where.capitalize()} has fewer cells than its header in rows {name_some(short)}. The last "
            "ones were read as empty; check that the file was not cut short.",
            DataWarning,
            stacklevel=2,
        )
    return pa.Table.from_batches(batches, schema)
