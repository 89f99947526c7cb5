"""Any text gives a result or an InputError, in memory bounded by its size."""

import contextlib
import datetime
import os
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from bayesjm import DataWarning, InputError, JointData, read_table
from bayesjm.files.dates import format_dates, parse_dates
from bayesjm.files.delimited import read_delimited
from bayesjm.files.options import Options

fuzz = settings(
    derandomize=True, database=None, deadline=None, max_examples=int(os.getenv("BAYESJM_FUZZ", 150))
)
PIECES = [
    *",;\t| \"\n\r\x00\x1a.-+:='",
    "\ufeff",
    "\u2028",
    "\x85",
    "é",
    "１",
    "٣",
    "²",
    "sep=;\n",
    "```",
    "NA",
]
PIECES += ["id", "time", "value", "1", "1,5", "1.234", "1e999", "inf", "-99", "yes", "2024-01-31", "8:30:00"]
DATE_PIECES = [*"-/. :,tz+", "0", "1", "12", "13", "24", "31", "59", "60", "99", "0000", "2024", "9999", "٣"]
DATE_PIECES += ["feb", "sept", "pm", "utc", "2024-02-29", "9999-12-31 23:59:", "1/2/", "nan", "1e400"]


def joined(pieces, most):
    return st.lists(st.sampled_from(pieces), max_size=most).map("".join)


@contextlib.contextmanager
def result_or_input_error():
    with warnings.catch_warnings(), contextlib.suppress(InputError):
        warnings.simplefilter("ignore", DataWarning)  # any other warning is a failure
        yield


@fuzz
@given(
    raw=st.binary(max_size=40)
    | st.builds(str.encode, joined(PIECES, 30), st.sampled_from(["utf-8", "utf-16"])),
    options=st.fixed_dictionaries(
        {},
        optional={
            "header_row": st.integers(1, 3),
            "delimiter": st.sampled_from([",", "space", "tab", "\x00", "\\", "1", "ab"]),
            "encoding": st.sampled_from(["latin-1", "utf-16", "utf-7", "idna", "hex", "unknown"]),
        },
    ),
)
@example(raw=b"a", options={"delimiter": "\x00"})
@example(raw=b"a\n\nb,c\n", options={"header_row": 2})
def test_any_bytes(raw, options):
    # Called directly, since `read_table` would report a crash as a damaged file.
    with result_or_input_error():
        frame, _ = read_delimited(raw, "the table", Options.checked(options), "id")
        assert len(frame) <= len(raw) and frame.shape[1] <= len(raw)


@fuzz
@given(
    rows=st.lists(st.lists(st.just("1") | joined(PIECES, 2), min_size=6, max_size=6), min_size=1, max_size=3),
    delimiter=st.sampled_from(",;\t"),
    options=st.sampled_from([{}, {"origin": "first"}, {"missing": [-99, 1]}, {"decimal": ","}]),
)
def test_any_cells(tmp_path_factory, rows, delimiter, options):
    path = tmp_path_factory.getbasetemp() / "fuzzed.csv"
    header = ["id", "time", "value", "left", "right", "x"]
    path.write_bytes("\n".join(map(delimiter.join, [header, *rows])).encode())
    with result_or_input_error():
        data = JointData(path, **options)
        assert np.isfinite([data.curves["value"].time, data.curves["value"].value]).all()


@fuzz
@given(
    texts=st.lists(joined(DATE_PIECES, 9), min_size=1, max_size=3),
    dayfirst=st.sampled_from([None, True, False]),
    date_format=st.sampled_from([None, "excel", "%Y%m%d", "%", "%Y%Y", "%y-%m-%d%z", "%G"]),
)
@example(texts=["9999-12-31 23:59:59.9"], dayfirst=None, date_format=None)
def test_any_dates(texts, dayfirst, date_format):
    with result_or_input_error():
        days, bad = parse_dates(pd.Series(texts), dayfirst=dayfirst, date_format=date_format)
        assert np.isnan(days[bad]).all()
        again = parse_dates(pd.Series(format_dates(days)))[0]
        np.testing.assert_allclose(again, days, rtol=0, atol=2 / 86_400)


@fuzz
@given(
    moment=st.datetimes(datetime.datetime(1000, 1, 1)).map(lambda moment: moment.replace(microsecond=0)),
    form=st.sampled_from(
        ["%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y %H:%M:%S", "%d%b%Y:%H:%M:%S", "%B %d, %Y %I:%M:%S %p"]
    ),
)
def test_dates_read_back(moment, form):
    days, _ = parse_dates(pd.Series([moment.strftime(form)]), dayfirst=True)
    assert format_dates(days)[0] == str(moment).removesuffix(" 00:00:00")


def test_impossible_times_and_a_short_year_first():
    assert parse_dates(pd.Series(["2024-01-31 10:00:99", "2024-01-31 13:00 am"]))[1].all()
    days = pd.Series(["24-01-29", "24-01-30", "24-02-01"])
    with pytest.raises(InputError, match=r"year first or last.*date_format"):
        parse_dates(days)
    assert list(np.diff(parse_dates(days, date_format="%y-%m-%d")[0])) == [1, 2]
    assert list(np.diff(parse_dates(pd.Series(["29-01-24", "30-01-24", "01-02-24"]))[0])) == [1, 2]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ",".join(f"day{i}" for i in range(25_000)) + "\n" + "1," * 25_000, "limit of 20,000"),
        (lambda: "id," + ",".join(map(str, range(5_000))) + "\n" + "1\n" * 90_000, "nearly empty"),
        (lambda: "," * 5_000_000, "limit of 4,000,000 bytes"),
        (lambda: 'id,x\n1,"' + "a" * 200_000, "limit of 131,072 characters"),
    ],
    ids=["columns", "gaps", "line", "cell"],
)
def test_limits_are_named_before_memory_is_spent(write, build, message):
    path = write(build())
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            read_table(path)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_a_long_header_within_the_limit(write):
    names = [f"{'x' * 700}{i}" for i in range(200)]
    assert list(read_table(write(";".join(names) + "\n" + ";".join("1" * 200)))) == names
