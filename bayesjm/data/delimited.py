"""Read CSV and TSV files: find the encoding, the separator and the header, then keep every cell as text."""

import codecs
import csv
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Sequence

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from bayesjm.data.columns import column_key
from bayesjm.data.limits import check_limit
from bayesjm.data.options import Options
from bayesjm.errors import DataWarning, InputError, name_some

HEAD_ROWS = 200
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BATCH = 100_000


def read_delimited(raw: bytes, where: str, options: Options, key: str | None) -> tuple[pd.DataFrame, str]:
    """Return the cells, indexed by row number, and the separator. `key` is a column to find the header by."""
    raw = _utf8(raw, where, options.encoding)
    if b"\r" in raw:
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if raw.startswith(b"```"):  # pasted with its code fence
        raw = re.sub(rb"(?m)^```\w*$", b"", raw)
    line_count = raw.count(b"\n")
    check_limit("rows", line_count - 1)
    lines = [
        line.decode() for line in itertools.islice(io.BytesIO(raw), HEAD_ROWS + (options.header_row or 0))
    ]
    if not any(line.strip() for line in lines):
        raise InputError(f"{where.capitalize()} is empty.")
    try:
        delimiter = _delimiter(lines, options, key)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows, ends = zip(*((row, reader.line_num) for row in reader), strict=True)
    except csv.Error as error:
        raise InputError(f"{where.capitalize()} cannot be read as delimited text: {error}.") from None
    top = find_header(rows, where, options, key)
    header = rows[top]
    check_limit("columns", len(header))
    check_limit("cells", len(header) * line_count)
    body = memoryview(raw)[sum(len(line.encode()) for line in lines[: ends[top]]) :]
    cells = _regular_rows(body, delimiter, len(header))
    if cells is None:
        cells = _irregular_rows(body, delimiter, header, top + 2, where)
    frame = cells.to_pandas(types_mapper=pd.ArrowDtype)
    frame.columns, frame.index = header, pd.RangeIndex(top + 2, top + 2 + len(frame))
    return frame, delimiter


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
    except UnicodeDecodeError as error:
        row = raw.count(b"\n", 0, error.start) + 1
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
        if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
            raise InputError(
                f"The option delimiter must be one character, 'tab' or 'space', not {delimiter!r}."
            )
        return delimiter
    if declared := re.fullmatch(r'"?sep=([,;\t|])"?\n', lines[0]):
        return declared[1]

    def merit(delimiter: str) -> tuple[int, int]:
        """Rate a separator by the width of a header that names the key, then by rows of equal width."""
        rows = list(csv.reader(filter(str.strip, lines), delimiter=delimiter, skipinitialspace=True))
        width, agreeing = Counter(map(len, rows)).most_common(1)[0]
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
    text = io.TextIOWrapper(io.BytesIO(body), encoding="utf-8", newline="\n")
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
            for row in itertools.islice(reader, _BATCH):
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
    except csv.Error:
        raise InputError(f"{where.capitalize()} has a stray or unclosed quote in row {number + 1}.") from None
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
