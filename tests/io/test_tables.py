import bz2
import gzip
import io
import lzma
import zipfile

import pandas as pd
import pyarrow as pa
import pytest

from wakeflow import InputError
from wakeflow.io.tables import text as text_module
from wakeflow.io.tables.columns import LAT, Column
from wakeflow.io.tables.read import Unreadable, read_batches, read_table

COLUMNS = [Column("name", "text"), Column("row", "number", required=True), LAT, Column("time", "time")]
PLAIN = "name,row,lat,time\nÆrø,1234.5,-5.25,2024-03-15T06:30:05\nB,7,,2024-03-02T18:00:00\n"
EXPECTED = {
    "name": ["Ærø", "B"],
    "row": [1234.5, 7],
    "lat": [-5.25, 0],
    "time": [pd.Timestamp("2024-03-15 06:30:05Z"), pd.Timestamp("2024-03-02 18:00Z")],
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "table"

    return save


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name.replace("_", "."), content)
    return buffer.getvalue()


FORMS = {
    **{
        code: PLAIN.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "tabs": PLAIN.replace(",", "\t"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "thousands": PLAIN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "quoted thousands": PLAIN.replace("1234.5", '"1,234.5"'),
    "title and blanks": "sep=,\nShips by row and time\n\n" + PLAIN.replace("\nB", "\n\n,,,\n  \nB") + "\n\n",
    "headings": PLAIN.replace("name,row,lat,time", "# NAME, Row ,Latitude (deg),Time [UTC]"),
    "padding": PLAIN.replace(",", " , ").replace("\n", ",\n"),
    "hemisphere and n/a": PLAIN.replace("-5.25", "5.25° S").replace(",,", ",N/A,"),
    "note over two lines": PLAIN.replace("time\n", "time,note\n").replace(":05\n", ':05,"one,\ntwo"\n'),
    "unclosed quote": PLAIN.replace("Ærø", '"Ærø'),
    "date and time apart": PLAIN.replace("time", "date,time").replace("T", ","),
    "stray byte": PLAIN.encode().replace(b"time\n", b"time,\x92\n"),
    "full-width digit": PLAIN.replace("7", "７"),
    "total": PLAIN + "Total,1241.5,,\n",
    "gzip": gzip.compress(PLAIN.encode()),
    "bzip2": bz2.compress(PLAIN.encode()),
    "xz": lzma.compress(PLAIN.encode()),
    "zstd": pa.compress(PLAIN.encode(), "zstd", asbytes=True),
    "zip": zipped(readme_txt="About", a_csv_gz=gzip.compress(PLAIN.encode())),
    "parquet": pd.read_csv(io.StringIO(PLAIN), parse_dates=["time"]).to_parquet(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_the_same(saved, form):
    assert read_table(saved(FORMS[form]), COLUMNS).fillna({"lat": 0}).to_dict("list") == EXPECTED


@pytest.mark.parametrize(
    "spelling",
    [
        "2024-03-15 18:30:00",
        "2024-03-15T19:30:00+01:00",
        "2024-03-15 18:30:00.000 UTC",
        "2024/3/15 18:30",
        "15/03/2024 18:30:00",
        "15.03.24 18.30.00",
        "3/15/2024 6:30:00 PM",
        "15-Mar-2024 18:30",
        "March 15, 2024 6:30 pm",
        "20240315_183000",
        "20240315183000",
        "1710527400",
        "1710527400000",
        "45366.7708333333",
    ],
)
def test_spellings_of_a_time(saved, spelling):
    assert read_table(saved(f"row;time\n1;{spelling}\n"), COLUMNS)["time"].iloc[0] == pd.Timestamp(
        "2024-03-15 18:30Z"
    )


def test_a_later_block_settles_the_date_order(saved, monkeypatch):
    monkeypatch.setattr(text_module, "BLOCK_BYTES", 64)
    text = "row,time\n" + "1,03/02/2024 10:00\n" * 20
    table = read_table(saved((text + "2,03/13/2024 10:00\n").replace("\n", "\r\n").encode("utf-16")), COLUMNS)
    assert set(table["time"].dt.month) == {3}
    assert table.index.tolist() == list(range(2, 23))
    assert next(read_batches(saved(text), COLUMNS, date_order="day-first"))["time"].iloc[0].month == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("x,y\n1,2\n", "no column named row; its columns are 'x', 'y'"),
        ("row,Row\n1,2\n", "two columns"),
        ("row,lat\n1,2\n\nabc,3\n", "line 4: 'abc' is not a valid row"),
        ("row,lat\n1,55,5\n", "line 2: it has 3 cells"),
        ("row,lat\n1,55 30\n", "not a valid lat"),
        ("row;name\n1.234;a\n", "decimal mark or a thousands separator"),
        ("row,time\n1,01/02/2024 10:00\n", "line 2: the date '01/02/2024 10:00' is ambiguous"),
        ("row,time\n1,13/02/2024\n1,02/13/2024\n", "some dates are day-first"),
        ("row,time\n1,10:00:00\n", "not a valid time"),
        ("row,time\n1,2024-13-02 10:00\n", "not a valid time"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a table"),
        ("a" * 200_000, "longer than the limit"),
        ('{"type":' + "[" * 100_000, "nested too deeply"),
        (gzip.compress(PLAIN.encode())[:-12], "damaged or truncated"),
        (FORMS["parquet"][:-20], "damaged or truncated"),
        (FORMS["zip"][:-30], "damaged or truncated"),
        (gzip.compress(gzip.compress(gzip.compress(gzip.compress(b"row")))), "nested more than 3"),
        (zipped(content_xml=""), "save the sheet as CSV"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_refusals_name_the_file_and_the_cause(saved, content, message):
    with pytest.raises(InputError, match=f"table: .*{message}"):
        read_table(saved(content), COLUMNS)


def test_unreadable_rows_can_be_tallied_instead(saved):
    tally = Unreadable()
    (batch,) = read_batches(saved("row,lat\n1,2\nx,3\n4,5,6\n7,8\n"), COLUMNS, unreadable=tally)
    assert (batch["row"].tolist(), tally.count) == ([1, 7], 2)
    assert "line 3" in tally.first
