import csv
import datetime
import gzip
import io
import json
import random
import re
import zipfile
from decimal import Decimal

import openpyxl
import pyarrow
import pytest
from pyarrow import parquet

from rlc_evaluator.outputs import read_outputs
from rlc_evaluator.problems import Problem, read_problems
from rlc_evaluator.rows import Layout, read_rows
from rlc_evaluator.rows.writing import write_rows
from rlc_proto.errors import InvalidInput

HEADER = ["question", "answer"]
ROWS = [["Zoë has 3 pears, and buys 2; how many?", 5], ['Half of a "big"\n€2469?', 1234.5], ["3 - 10?", -7]]
CLEAN = [Problem(question, str(answer)) for question, answer in ROWS]
RECORDS = [dict(zip(HEADER, row, strict=True)) for row in ROWS]


def delimited(rows, separator=",", **options):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, **options).writerows(rows)
    return text.getvalue()


def workbook(style=None, hidden=(), **sheets):
    book, data = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title in hidden else "visible"
        for row in rows:
            sheet.append(row)
        if style:
            sheet["B2"].number_format = style
    book.save(data)
    return data.getvalue()


def edited(book, pattern, replacement):
    """As another program than openpyxl would have written its sheets."""
    data = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(book)) as old, zipfile.ZipFile(data, "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(pattern, replacement, old.read(name)))
    assert data.getvalue().count(replacement)
    return data.getvalue()


def columns(answers):
    data = io.BytesIO()
    parquet.write_table(pyarrow.table({"Problem": [row[0] for row in ROWS], "target": answers}), data)
    return data.getvalue()


@pytest.fixture
def read(tmp_path):
    def problems(data, **layout):
        (tmp_path / "p").write_bytes(data.encode() if isinstance(data, str) else data)
        return read_problems(tmp_path / "p", Layout(**layout))

    return problems


CSV = delimited([HEADER, *ROWS])
GERMAN = delimited([HEADER, *ROWS], ";").replace("1234.5", "1.234,5")
TITLED = [["Problems, week 3"], [], ["", "ID", " Problem ", "Expected Answer:"], *(["", 1, *row] for row in ROWS)]
SAVED = {
    "csv": CSV,
    "mark": CSV.encode("utf-8-sig"),
    "code page": CSV.encode("cp1252"),
    "old mac lines": CSV.replace("\r\n", "\r"),
    "unicode text": delimited([HEADER, *ROWS], "\t").encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-le"),
    "german": GERMAN.encode("cp1252"),
    "french": GERMAN.replace("1.234", "1\u202f234"),
    "german tabs": delimited([HEADER, *ROWS], "\t").replace("1234.5", "1234,5"),
    "declared separator": "sep=;\r\n" + GERMAN,
    "semicolons and points": delimited([HEADER, *ROWS], ";"),
    "title": delimited(TITLED),
    "title with a quote": '"Week 3\n' + CSV,
    "empty rows": delimited([[], HEADER, ["", ""], ROWS[0], [], *ROWS[1:], [" ", ""]]),
    "data frame": delimited([["", *HEADER], *([n, q, float(a)] for n, (q, a) in enumerate(ROWS))]),
    "typography": CSV.replace(",-7", ",\u22127").replace(",5", ",\uff15"),
    "gzip": gzip.compress(CSV.encode()),
    "wrapped json": json.dumps({"version": 1, "data": RECORDS}),
    "json by id": json.dumps(dict(enumerate(RECORDS))),
    "json columns": json.dumps({name: {n: row[name] for n, row in enumerate(RECORDS)} for name in HEADER}),
    "json lists": json.dumps({name: [row[name] for row in RECORDS] for name in HEADER}),
    "json code page": json.dumps(RECORDS, ensure_ascii=False).encode("cp1252"),
    "parquet": columns([5.0, 1234.5, -7.0]),
    "parquet decimals": columns([Decimal("5.00"), Decimal("1234.50"), Decimal("-7.00")]),
    "xlsx": workbook(data=[HEADER, *ROWS]),
    "xlsx with a title and notes": workbook(notes=[["Read", "me"]], data=TITLED),
    "xlsx with a hidden copy": workbook(hidden=["old"], old=[HEADER, ROWS[0]], data=[HEADER, *ROWS]),
    "xlsx numbers as text": workbook(data=[HEADER, *([q, str(a).replace(".", ",")] for q, a in ROWS)]),
    "xlsx with a wrong range": edited(workbook(data=[HEADER, *ROWS]), rb'ref="A1:B4"', b'ref="A1:B2"'),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_gives_the_same_problems_however_it_was_saved(read, form):
    assert read(SAVED[form]) == CLEAN


@pytest.mark.parametrize(
    ("data", "told"),
    [
        (SAVED["title"], "skipped a title above the header: 'Problems, week 3'"),
        (SAVED["code page"], "read as cp1252, so line 2 has '\"Zoë has"),
        (SAVED["german tabs"], "line 3: '1234,5' was read as a decimal"),
        (SAVED["xlsx with a hidden copy"], "read the sheet 'data' and not 'old'"),
        (CSV + "Question,Answer\n", "line 6: skipped a repeat of the header"),
        (CSV + "Total,1232.5\n", "line 6: skipped a row of totals"),
        (json.dumps([*RECORDS, {"question": None}]), "item 4: skipped an empty row"),
    ],
    ids=range(7),
)
def test_what_is_guessed_or_passed_over_is_told(read, caplog, data, told):
    assert read(data) == CLEAN
    assert told in caplog.text


def test_a_clean_file_draws_no_warning(read, caplog):
    assert read(CSV) == read(SAVED["german"].decode("cp1252")) == read(SAVED["xlsx"]) == CLEAN
    assert not caplog.text


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (CSV + "Add 1, 2 and 3,6\n", "line 6: it has 3 cells and the header 2"),
        (CSV + '"Never closed,6\nNext,7\n', "line 6: a quoted cell does not end"),
        (CSV + "No gold\n", "line 6: its answer is empty"),
        (CSV + "q,#NAME?\n", "line 6: its answer is a spreadsheet's error"),
        (CSV + "q,04-Mar\n", "line 6: its answer is '04-Mar', the date"),
        (CSV + "q,1.23457E+14\n", "line 6: .* last digits"),
        (CSV + "q,(7)\n", "line 6: .* write -7 or 7"),
        (CSV.encode() + "Café,1\n".encode("cp1252"), "line 6: byte 0xe9 is not utf-8"),
        (CSV + "q\0,1\n", "line 6: it holds a zero byte"),
        ("question;answer\nq;7\nq;1.234\n", "line 3: its answer is '1.234'.* --decimal-mark"),
        ("question;answer\nq;0.5\nq;0,5\n", "line 3: '0,5' .* line 2 has '0.5'; pass --decimal-mark"),
        ("question,answer,Answer\nq,1,1\nq,1,2\n", "line 3: it has several fields called 'answer'"),
        ('{"question": "q", "answer": 1, "answer": 2}', "line 1: it has several fields"),
        ("Frage,Antwort,Note\nq,1,2\n", "no field question .* only Frage, Antwort, Note; --question-field"),
        (json.dumps({"train": RECORDS, "test": RECORDS}), "rows under each of train, test"),
        ("question,answer\n", "has no rows"),
        ("", "has no rows"),
        (columns([1.0, float("nan"), 2.0]), "row 2: its target is empty"),
        (SAVED["parquet"][:-9], "incomplete Parquet"),
        (SAVED["xlsx"][:-99], "not a readable xlsx"),
        (SAVED["gzip"][:-9], "incomplete gzip"),
        (b"\xd0\xcf\x11\xe0", "old xls"),
        (workbook(a=[HEADER, *ROWS], b=[HEADER, *ROWS]), "sheets 'a', 'b'; choose one with --sheet"),
        (workbook(a=[HEADER, ["q", datetime.date(2025, 3, 4)]]), "sheet 'a', row 2: its answer is the date"),
        (workbook(a=[HEADER, [], ["q", "=1+1"]]), "row 3: its answer is a formula with no saved result"),
        (workbook(a=[HEADER, ["q", "#DIV/0!"]]), "row 2: its answer is a spreadsheet's error"),
    ],
    ids=range(26),
)
def test_what_can_not_be_told_is_refused_with_its_place_and_cause(read, data, cause):
    with pytest.raises(InvalidInput, match=cause):
        read(data)


@pytest.mark.parametrize(
    ("data", "layout", "gold"),
    [
        ("question;answer\nq;1.234\n", {"decimal_mark": "comma"}, "1234"),
        ("question;answer\nq;1.234\n", {"decimal_mark": "point"}, "1.234"),
        ("question;answer;weight\nq;1,234;0,5\n", {}, "1.234"),
        ("question;answer\nq;(1,2)\n", {}, "(1,2)"),
        ('question,answer\nq,"1,2"\n', {}, "1,2"),
        ('question,answer\nq,"1,2"\n', {"decimal_mark": "comma"}, "1.2"),
        ("question,answer\nq,007\n", {}, "007"),
        ('question\tanswer\n"Big" is how long?\t3\n', {}, "3"),
        ("question,answer\nq,été\n".encode("mac-roman"), {"encoding": "mac-roman"}, "été"),
        ("Frage,answer,Antwort\nq,1,2\n", {"question_field": "frage", "answer_field": "Antwort"}, "2"),
        ('{"prompt": "q", "reward": {"gold": [3, 4]}}', {"answer_field": "reward.gold.1"}, "4"),
        ('{"question": "q", "answer": ["4"]}', {}, "4"),
        ('{"question": "q", "solution": "2 + 2 = 4\\n#### 4"}', {}, "4"),
        (columns(pyarrow.array([0.1] * 3, "float32")), {}, "0.1"),
        (columns([1e-5] * 3), {}, "0.00001"),
        (workbook(a=[HEADER, ["q", 1]], b=[HEADER, ["q", 2]]), {"sheet": "B"}, "2"),
        (workbook(a=[HEADER, ["q", 0.1 + 0.2]]), {}, "0.3"),
        (workbook("0%", a=[HEADER, ["q", 0.07]]), {}, "7%"),
        (workbook("# ?/?", a=[HEADER, ["q", 1 / 3]]), {}, "1/3"),
        (workbook(a=[[*HEADER, "added"], ["q", 1, datetime.date(2025, 3, 4)]]), {}, "1"),
        (edited(workbook(a=[HEADER, ["q", "=1+1"]]), rb"<v ?/>|<v></v>", b"<v>2</v>"), {}, "2"),
    ],
    ids=range(21),
)
def test_a_gold_is_what_its_author_meant(read, data, layout, gold):
    assert read(data, **layout)[0].answer == gold


@pytest.mark.parametrize(
    ("page", "question"),
    [
        ("cp1252", "Søren and Renée share a crème brûlée at 20°"),
        ("cp1252", "Wie groß ist die Fläche in m²?"),
        ("cp1250", "Ile wynosi pięć razy sześć?"),
        ("cp1250", "Kolik jablek má Jiří, když snědl čtyři?"),
        ("cp1251", "Сколько будет пять плюс шесть?"),
        ("cp1254", "Üç kişi beş elmayı paylaşır"),  # noqa: RUF001
        ("cp932", "りんごが3個あります。残りはいくつですか。"),
        ("gbk", "小明有三个苹果。他吃了两个。还剩几个。"),
    ],
)
def test_windows_code_pages_are_told_apart(read, page, question):
    assert read(delimited([HEADER, [question, 1]]).encode(page)) == [Problem(question, "1")]


def test_latex_that_json_would_eat_is_pointed_out(read, caplog):
    read('{"question": "q", "answer": "\\\\frac{1}{2}"}')
    assert not caplog.text
    read('{"question": "q", "answer": "\\frac{1}{2}"}')
    assert "line 1: JSON reads the start of \\frac" in caplog.text


def test_bad_rows_are_left_out_only_on_request_and_by_name(read, caplog):
    assert read(CSV + "No gold,\n", skip_bad_rows=True) == CLEAN
    assert "line 6: its answer is empty" in caplog.text
    with pytest.raises(InvalidInput, match="no field nope"):
        read(CSV, skip_bad_rows=True, answer_field="nope")


def test_an_output_may_be_empty_or_odd(tmp_path, caplog):
    (tmp_path / "o").write_text("Run 4\nResponse;Gold\n;1\n(7);7\n\x1b[1m8\x1b[0m;8\n0,5;0,5\n")
    assert read_outputs(tmp_path / "o", Layout()) == [("", "1"), ("(7)", "7"), ("8", "8"), ("0.5", "0.5")]
    assert "line 3: an empty output counts as wrong" in caplog.text


@pytest.mark.parametrize(("name", "separator"), [("o.csv", ","), ("o.tsv", "\t")])
def test_written_text_is_never_a_formula_and_reads_back_the_same(tmp_path, name, separator):
    generator = random.Random(0)
    texts = ["=1+1", "+x", "-2+3", "@SUM(A1)", " =1", "\t=1", "'=1", "\uff1d1", "-7", 'a",=1']
    texts += ["".join(generator.choices("=+-@'\",;\t\n 1", k=4)) + "x" for _ in range(300)]
    write_rows(tmp_path / name, [{"=id": n, "text": text} for n, text in enumerate(texts)])
    with (tmp_path / name).open(encoding="utf-8-sig", newline="") as file:
        cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
    assert [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@\uff1d"))] == ["-7"]
    assert [row.get(["text"]) for row in read_rows(tmp_path / name)] == [text.strip() for text in texts]
