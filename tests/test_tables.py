"""The table reader, against values written out by hand and against Python's csv module."""

import csv
import datetime
import gzip
import io
import warnings
import zipfile

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from transitjax.errors import InputError
from transitjax.files import source, tables
from transitjax.files.columns import ROW
from transitjax.files.dates import DateOrderError
from transitjax.files.settings import read_settings
from transitjax.files.source import Source
from transitjax.files.tables import read_header, read_table
from transitjax.files.times import parse_time, parse_window

MAY_14 = datetime.date(2019, 5, 14)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def save(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture(scope="module")
def column(saved):
    def table(*cells, separator=","):
        return read_table(saved(f"n{separator}x\n" + "".join(f'n{separator}"{cell}"\n' for cell in cells)), ["x"])

    return table


def test_ids_stay_text_and_rows_keep_their_numbers(saved):
    path = saved("Stops, as of May\n\n Stop ID ;other\n007;a\n\n;\n 1.0 ;b\nStop ID;other\nNA\n")
    assert read_table(path, ["stop_id"], ["absent"]).frame.rows() == [(4, "007"), (7, "1.0"), (9, "NA")]
    assert read_header(path, ["stop_id"]) == ["Stop ID", "other"]


def test_aliases_and_the_users_own_choice(saved):
    path = saved("id_trip,tripId,when\na,b,soon\n")
    aliases = {"trip": ["trip_id", "id_trip"]}
    assert read_table(path, ["trip"], aliases=aliases).frame["trip"][0] == "b"
    table = read_table(path, ["trip"], aliases=aliases, columns={"trip": "id_trip", "time": "when"})
    assert table.frame["trip"][0] == "a"
    with pytest.raises(InputError, match="row 2, column when: 'soon' is not a time"):
        table.times("time")
    with pytest.raises(InputError, match=r"no column journey.*'id_trip'"):
        read_table(path, [], ["trip"], columns={"trip": "journey"})


def test_a_misspelt_optional_column_is_pointed_out(saved):
    with pytest.warns(UserWarning, match="did you mean dispatch_sd_s"):
        read_table(saved("line,dispach_sd_s\nA,5\n"), ["line"], ["dispatch_sd_s"])


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("cp1252", "Zürich, Gießhübel"),
        ("cp1250", "Łódź Fabryczna, Małogoska"),
        ("cp1251", "Центральный вокзал, улица Ленина"),
        ("cp1255", "תחנה מרכזית, שדרות ירושלים"),
        ("cp932", "東京駅前のバスターミナル"),
    ],
)
def test_code_pages_are_guessed_aloud_or_given(saved, encoding, name):
    path = saved(f'id,name\n1,"{name}"\n'.encode(encoding))
    with pytest.warns(UserWarning, match="is not UTF-8"):
        assert read_table(path, ["name"]).frame["name"][0] == name
    with warnings.catch_warnings(action="error"):
        assert read_table(Source(path, encoding=encoding), ["name"]).frame["name"][0] == name


def test_one_stray_byte_spoils_no_other_name(saved):
    with pytest.warns(UserWarning, match="not UTF-8"):
        table = read_table(saved("name\nGenève\nZürich\nMalmö\n".encode() + b"Caf\xe9\n"), ["name"])
    assert table.frame["name"].to_list() == ["Genève", "Zürich", "Malmö", "Café"]


def test_irregular_quotes(saved):
    table = read_table(saved('a,b\n5" pipe, "x, y" \n"two\nlines",z\n'), ["a", "b"])
    assert table.frame.rows() == [(2, '5" pipe', "x, y"), (3, "two\nlines", "z")]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b,A\n1,2,3\n", "two columns called 'a'"),
        ("a,b\n1,2\n1,2,5\n", "row 3: there are more cells"),
        ('a,b\n1,2\n1,"open\n3,4\n', "row 3: a quotation mark"),
        ('a,b\n1,"open\n3,"next"\n', "row 2: a quotation mark"),
        (b"\xd0\xcf\x11\xe0 and so on", "Excel workbook"),
        (gzip.compress(b"a,b\n1,2\n" * 99, mtime=0)[:-12], "cut short"),
        ("a,b\n1,2".encode("utf-16")[:-1], "cut short"),
    ],
)
def test_faults_are_named(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_table(saved(content), ["a", "b"])


@pytest.mark.parametrize(
    ("cells", "separator", "expected"),
    [
        (["1.5", "1e3", "NA", "1.234"], ",", [1.5, 1000, None, 1.234]),
        (["1,5", "1.234", "1.234,5", "1\xa0234,5", "\u22122"], ";", [1.5, 1234, 1234.5, 1234.5, -2]),
        (["1,234.5", "1,234", "１２"], ",", [1234.5, 1234, 12]),
        (["1,234"], ";", [1.234]),
        (["1.234"], ",", [1.234]),
    ],
)
def test_numbers(column, cells, separator, expected):
    assert column(*cells, separator=separator).numbers("x").to_list() == expected


@pytest.mark.parametrize("cell", ["nan", "inf", "1e999", "#DIV/0!", "12 m", "1,2,3", "-", "1,234"])
def test_what_is_no_number_is_refused(column, cell):
    with pytest.raises(InputError, match="row 3, column x"):
        column("1", cell).numbers("x")


def test_lenient_conversions_give_null(column):
    table = column("3.0", "3.5", "what")
    assert table.integers("x", strict=False).to_list() == [3, None, None]
    assert column("7:00", "what").times("x", strict=False).to_list() == [25200, None]
    with pytest.raises(InputError, match="not a whole number"):
        column("3.5").integers("x")


def test_rounded_ids_are_refused(column):
    assert column("1E5", "007").ids("x").to_list() == ["1E5", "007"]
    with pytest.raises(InputError, match="spreadsheet has rounded"):
        column("1.23457E+11").ids("x")


@pytest.mark.parametrize(
    ("hours", "forms"),
    [
        (7, ["7:00", "07:00:00", "7:00 AM", "7am", "7h00", "25200", "07:00:00Z", "2019-05-14T07:00:00+02:00"]),
        (0.5, ["12:30 AM", "0:30:00.0", "1899-12-30 00:30:00"]),
        (12.5, ["12:30\u202fp.m.", "5/14/2019 12:30:00 PM"]),
        (25.5, ["25:30:00", "1 day, 1:30:00", "1/1/1900 1:30:00 AM", "1900-01-01 01:30:00"]),
    ],
)
def test_times(column, hours, forms):
    assert [parse_time(form) for form in forms] == [hours * 3600] * len(forms)
    assert column(*forms).times("x").to_list() == [hours * 3600] * len(forms)


def test_times_as_bare_numbers(column):
    assert column("0.291666667", "1.0625").times("x").to_list() == [7 * 3600, 25.5 * 3600]
    assert column("0", "30", "25200").times("x").to_list() == [0, 30, 25200]


@pytest.mark.parametrize("cell", ["7", "7.30", "0730", "7:60", "13:00 PM", "-1", "nan", "00:00.0", "7 7:00"])
def test_doubtful_times_are_refused(column, cell):
    with pytest.raises(InputError, match="row 2, column x"):
        column(cell).times("x")


def test_windows():
    assert parse_window("7:00 \u2013 09:00") == (7 * 3600, 9 * 3600)
    assert parse_window("23:00-01:00") == (23 * 3600, 25 * 3600)
    for text in ("09:00-07:00", "07:00", "7-9"):
        with pytest.raises(ValueError, match="write it like"):
            parse_window(text)


def test_dates(column):
    forms = ["2019-05-14", "20190514", "2019/5/14", "14.05.19", "14 May 2019", "May 14, 2019", "14-May-19", "43599"]
    assert set(column(*forms, "2019-05-14 00:00:00").dates("x")) == {MAY_14}
    assert column("5/6/2019", "5/14/2019").dates("x")[0] == datetime.date(2019, 5, 6)
    assert column("5/6/2019", "14/5/2019").dates("x")[0] == datetime.date(2019, 6, 5)
    assert column("5/6/2019").dates("x", day_first=False)[0] == datetime.date(2019, 5, 6)
    with pytest.raises(DateOrderError, match=r"row 3.*day or the month first"):
        column("5/5/2019", "5/6/2019").dates("x")
    with pytest.raises(InputError, match=r"row 3.*not a date"):
        column("14/5/2019", "5/14/2019").dates("x")


def test_timestamps(column):
    table = column("2019-05-14 07:00:01.5", "14/05/2019 7:00 PM", "2019-05-13T23:00:00Z", "1557817200", "25:00")
    assert table.timestamps("x").rows() == [
        (MAY_14, 25201.5, None),
        (MAY_14, 19 * 3600, None),
        (datetime.date(2019, 5, 13), 23 * 3600, 0),
        (MAY_14, 7 * 3600, 0),
        (None, 25 * 3600, None),
    ]
    local = table.timestamps("x", zone="Europe/Zurich")
    assert local.rows()[1:4] == [(MAY_14, 19 * 3600, None), (MAY_14, 3600, 7200), (MAY_14, 9 * 3600, 7200)]
    assert column("43599.2916667").timestamps("x").rows() == [(MAY_14, 25200, None)]
    assert column("43599").timestamps("x").rows() == [(None, 43599, None)]
    with pytest.raises(InputError, match="not a time zone"):
        table.timestamps("x", zone="Middle/Earth")


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def test_packed_tables(saved):
    for content in (gzip.compress(b"a\n1\n"), zipped(only="a\n1\n")):
        assert read_table(saved(content), ["a"]).frame["a"].to_list() == ["1"]
    path = saved(zipped(one="a\n1\n", two="a\n2\n"))
    assert read_table(Source(path, "two"), ["a"]).frame["a"].to_list() == ["2"]
    with pytest.raises(InputError, match="holds 2 files"):
        read_table(path, ["a"])


def test_limits(saved, monkeypatch):
    rows = b"a\n" + b"1\n" * 400_000
    with pytest.raises(InputError, match="limit of 10 rows"):
        read_table(saved(rows), ["a"], max_rows=10)
    with pytest.raises(InputError, match="a line is past the limit"):
        read_table(saved(b"a" * 2_000_000), ["a"])
    for module, limit, content, message in [
        (tables, "MAX_ROWS", rows, "1,000 rows"),
        (source, "MAX_FILE_BYTES", rows, "GB is past the limit"),
        (source, "MAX_UNPACKED_BYTES", zipped(a=rows), "unpacks past"),
        (source, "_SMALL_BYTES", zipped(a=rows), "times its packed size"),
        (source, "_SMALL_BYTES", gzip.compress(rows), "times its packed size"),
    ]:
        with monkeypatch.context() as patch, pytest.raises(InputError, match=message):
            patch.setattr(module, limit, 1000)
            read_table(saved(content), ["a"], keep=pl.col("a") == "2")


def test_settings(saved):
    assert read_settings(saved("name\xa0= \u201cZürich\u201d\r".encode("utf-16"))) == {"name": "Zürich"}
    with pytest.raises(InputError, match="line 2: 'door_s = 2,5'"):
        read_settings(saved("format = 1\ndoor_s = 2,5\n"))
    with pytest.raises(InputError, match="nested too deeply"):
        read_settings(saved("a = " + "[" * 5000))


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    rows=st.lists(st.tuples(*[st.text('x1é東 ,;"\n', max_size=5)] * 2), max_size=12),
    separator=st.sampled_from(",;\t"),
    ending=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
    block=st.integers(20, 60),
)
def test_what_the_csv_module_writes_is_read_back_wherever_blocks_end(saved, rows, separator, ending, encoding, block):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=ending).writerows([("a", "b"), *rows])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(source, "BLOCK_BYTES", block)
        table = read_table(saved(text.getvalue().encode(encoding)), ["a", "b"])
    expected = [(row, a.strip() or None, b.strip() or None) for row, (a, b) in enumerate(rows, 2) if (a + b).strip()]
    assert table.frame.select(ROW, "a", "b").rows() == expected


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(st.lists(st.text("0123456789:.,-/ TZe+٣", max_size=20) | st.text(max_size=4), max_size=3))
def test_any_cell_is_converted_or_refused(cells):
    frame = pl.DataFrame({"x": pl.Series(cells, dtype=pl.String)}).with_row_index(ROW)
    table = tables.TextTable("table", frame)
    for convert in (table.numbers, table.integers, table.times, table.dates, table.timestamps):
        try:
            assert len(convert("x")) == len(cells)
        except InputError as error:
            assert "column x" in str(error)
