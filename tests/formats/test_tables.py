"""Tables as people's programs write them. Each is read exactly, or refused; never a row more or less."""

import bz2
import csv
import gzip
import io
import json
import lzma
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from safetensors import safe_open

import repair_cli
from repair_cli.errors import ModelRepairError
from repair_cli.formats.data import DataOptions, limits, read_data, text
from tests.helpers import load, process

DESIGN = "design table -o design.safetensors --layer weight"
TRAIN = "train table -o model.safetensors --design design.safetensors"
X = [[1.5, 2, 3], [4, 5, 6]]
TABLES = {
    "no header": "1.5,2,3,0\n4,5,6,1\n",
    "header": "a,b,c,y\r\n1.5,2,3,0\r\n4,5,6,1\r\n",
    "old Mac": "a,b,c,y\r1.5,2,3,0\r4,5,6,1",
    "savetxt": "# made today\n# a b c y\n1.5 2 3 0\n4  5 6 1\n# the end\n",
    "exponents": "15e-1\t2\t3\t0\n4\t5\t6\t1\n",
    "decimal commas": "a;b;c;y\n1,5;2;3;0\n4;5;6;1\n",
    "quoted decimal commas": 'a,b,c,y\n"1,5",2,3,0\n4,5,6,1\n',
    "text labels, no header": "1.5,2,3,cat\n4,5,6,dog\n",
    "numbered columns": "0,1,2,3\n1.5,2,3,0\n4,5,6,1\n",
    "numbered columns and a label": "0,1,2,kind\n1.5,2,3,cat\n4,5,6,dog\n",
    "pandas index": ",a,b,c,y\n7,1.5,2,3,0\n3,4,5,6,1\n",
    "pandas, nothing named": ",0,1,2,3\n0,1.5,2,3,0\n1,4,5,6,1\n",
    "pandas, twice": ",Unnamed: 0,a,b,c,y\n0,7,1.5,2,3,0\n1,3,4,5,6,1\n",
    "R row names": '"a" "b" "c" "y"\n"1" 1.5 2 3 0\n"2" 4 5 6 1\n',
    "row names, no header": '"Doe; J",1.5,2,3,0\nRoe,4,5,6,1\n',
    "title and empty rows": "Résultats,,,,\n,,,,\na,b,c,y,\n1.5,2,3,0,\n\n4,5,6,1,\n,,,,\n",
    "facts above the header": "sep=,\nSamples,2\nYear,2024\na,b,c,y\n1.5,2,3,0\n4,5,6,1\n",
    "title and no header": "My data\n1.5,2,3,0\n4,5,6,1\n",
    "an id further right": "a,id,b,c,y\n1.5,r\0,2,3,0\n4,s,5,6,1\n",
    "margins": ",,a,b,c,y\n,,1.5,2,3,0\n,,4,5,6,1\n",
    "a name on two lines": '"a\n(mg)",b,c,y\n1.5, 2, 3, 0\n4, 5, 6, 1\n',
}


def read(content, labels=False, **options):
    Path("table").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_data("table", DataOptions(**options), with_responses=labels)


def written(rows, separator=",", **style):
    content = io.StringIO()
    csv.writer(content, delimiter=separator, **style).writerows(rows)
    return content.getvalue()


@pytest.mark.parametrize("form", TABLES)
def test_a_table_neither_loses_nor_gains_a_row(form):
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"):
        data = read(TABLES[form].encode(encoding), labels=True, y_key="-1")
        assert data.inputs.tolist() == X and data.responses.tolist() in ([[0], [1]], [["cat"], ["dog"]])


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])
def test_compressed(compress):
    assert read(compress(TABLES["header"].encode())).inputs.tolist() == X


def test_piped():
    outcome = process(*TRAIN.replace("table", "-").split(), input=gzip.compress(TABLES["header"].encode()))
    assert outcome.returncode == 0 and b"read 2 samples x 3 features from standard input" in outcome.stdout


def random_table(rng):
    """Its text, its inputs and labels, the options that it needs, and those that remove all doubt."""
    samples, features = rng.integers(2, 14, size=2)
    kinds = [
        rng.normal(size=(samples, features)),
        rng.poisson(2, (samples, features)),
        rng.integers(2, size=(samples, features)),
    ]
    x, y = kinds[rng.integers(3)], [["cat", "dog"], [0, 1], [0.5, 2.5]][rng.integers(3)] * samples
    transpose, separator = bool(rng.integers(2)), str(rng.choice(list(",;\t |")))
    mark = "," if separator != "," and rng.integers(2) else "."
    rows = [[str(value).replace(".", mark) for value in [*row, y[i]]] for i, row in enumerate(x.tolist())]
    rows = [list(column) for column in zip(*rows, strict=True)] if transpose else rows

    def names(stem, count):
        return [None, [f"{stem}{i}" for i in range(count)], range(count), range(1, count + 1)][rng.integers(4)]

    header, index = names("c", len(rows[0])), names("r", len(rows))
    rows = [[name, *row] for name, row in zip(index, rows, strict=True)] if index else rows
    if header:
        rows.insert(0, [[""], ["id"]][rng.integers(2)] * bool(index) + list(header))
    rows.insert(rng.integers(len(rows)), [])
    content = ["", "Report\n"][rng.integers(2)] + written(rows, separator, quoting=int(rng.integers(2)))
    needed = {"y_key": "-1", "transpose": transpose}
    return content, x, y[:samples], needed, {"header": bool(header), "row_names": bool(index)}


def test_any_table_is_read_exactly_or_asked_about(rng):
    asked = 0
    for _ in range(300):
        content, x, y, needed, answers = random_table(rng)
        try:
            data = read(content, labels=True, **needed)
        except ModelRepairError as error:
            assert "; give --" in str(error), content
            data, asked = read(content, labels=True, **needed, **answers), asked + 1
        assert data.inputs.tolist() == x.tolist() and data.responses[:, 0].tolist() == y, content
    assert asked < 100


def test_a_damaged_table_is_read_or_refused(rng):
    for _ in range(300):
        content, _, _, needed, _ = random_table(rng)
        damaged = np.frombuffer(content.encode(), np.uint8).copy()
        damaged[rng.integers(len(damaged), size=3)] = rng.choice(list(b'",;\n\r\0 #-e1\xff'), 3)
        with suppress(ModelRepairError):
            assert np.isfinite(read(damaged[: rng.integers(2 * len(damaged))].tobytes(), True, **needed).inputs).all()


@pytest.mark.parametrize(
    ("content", "answers"),
    [
        ("0,1,2\n5,3,1\n4,4,2\n", {"--header": (2, 3), "--no-header": (3, 3)}),
        ("1990,1995,2005\n.5,.3,.1\n.4,.4,.2\n", {"--header": (2, 3), "--no-header": (3, 3)}),
        ("1.5,1.6,1.7,1.8,1.9,2.0,2.1,2.2\n.5,.3,.1,.7,.2,.9,.4,.6\n", {"--header": (1, 8), "--no-header": (2, 8)}),
        ("a,b,c\n1,5,3\n2,4,4\n3,9,9\n", {"--row-names": (3, 2), "--no-row-names": (3, 3)}),
        ("17,.5,.3\n4,.4,.4\n9,.9,.9\n", {"--row-names": (3, 2), "--no-row-names": (3, 3)}),
        ("a;b\n1,234;5\n7;2,500\n", {"--decimal comma": (2, 2), "--decimal point": (2, 2)}),
        (",a,b\nr,.5,1\ns,.5,2\nTotal,1,3\n", {"--drop Total": (2, 2), "--row-names": (3, 2)}),
        ("a,b,y,class\n.5,1,2,3\n.7,5,6,7\n", {"--y-key class": (2, 3), "--y-key=": (2, 4)}),
    ],
)
def test_doubt_is_a_question_that_an_option_answers(content, answers, cli, refuses):
    Path("table").write_text(content)
    refuses(DESIGN, next(iter(answers)).split()[0])
    for answer, shape in answers.items():
        data = cli(f"{DESIGN} --json {answer}").json["data"]
        assert (data["samples"], data["features"]) == shape


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a,b,c\n.5,2,3\n4,5\n6,7,8\n", "line 3 of table, which begins '4', has 2 cells"),
        ("a,b,c\n.5,2,3\n4,5,6,7\n6,7,8\n", "has 4 cells"),
        ("r,1.5\ns,4,5,6\nt,6,7,8\n", "line 1"),
        ("1.5,oops,3\n4,5,6\n7,8,9\n", "line 1"),
        ("1.5,,3\n4,5,6\n7,8,9\n", "an empty cell"),
        ("r,NA,NA\ns,5,6\nt,8,9\n", "line 1"),
        ("3,#DIV/0!,#REF!\n4,5,6\n7,8,9\n", "line 1"),
        ("NA,NA,NA\n4,5,6\n7,8,9\n", "line 1"),
        ("a,b,c\n.5,NA,3\n4,5,6\n", "'NA' in column 'b'"),
        ("a,b,c\n.5,1_0,3\n4,5,6\n", "'1_0'"),
        ("a,b,c\n12%,1,3\n40%,5,6\n", "'12%'"),
        ("a,b,c\n.5,1e200,3\n4,5,6\n", "rescale"),
        ("a,sex,c\n.5,M,3\n4,F,6\n", "--drop 'sex'"),
        ("a,b,c\n.5,2,3\na,b,c\n4,5,6\n", "repeats the header"),
        ('n,b,c\n"r,2,3\ns",5,6\nt,7,8\n', "quote"),
        ("a,b,c\n.5,2,3\n# 4,5,6\n7,8,9\n", "a comment or a row"),
        ("a,b,c\n", "no rows"),
        (gzip.compress(b"1.5,2,3\n" * 9000)[:-9], "cut short"),
    ],
)
def test_unusable_tables(content, cause, refuses):
    Path("table").write_bytes(content.encode() if isinstance(content, str) else content)
    refuses(DESIGN, cause)


def test_limits(refuses, monkeypatch):
    Path("table").write_bytes(gzip.compress(b"1.5,2,3\n" * 400))
    monkeypatch.setattr(limits, "VALUE_LIMIT", 999)
    refuses(DESIGN, "limit is 999")
    monkeypatch.setattr(text, "LINE_COUNT_LIMIT", 99)
    refuses(DESIGN, "limit of 99 lines")


def test_options_that_do_not_fit(refuses):
    Path("table").write_text(TABLES["numbered columns"])
    refuses(TRAIN, "--y-key")
    refuses(f"{DESIGN} --drop z", "it has '0', '1', '2', '3'")
    refuses(f"{DESIGN} --x-key X", "--drop")
    refuses(f"{DESIGN} --encoding rot13", "unknown")
    refuses("verify table", "not a model")


def test_text_labels_are_kept_and_the_reading_is_reported(cli):
    Path("table").write_text("Study\nid,a,b,c,batch,kind\nr,1.5,2,3,1,chat\ns,4,5,6,1,bête\n", "cp1252")
    out = cli(f"{TRAIN} --drop batch --y-key kind").out
    assert "read 2 samples x 3 features from table\nheader: line 2; row names: first column; " in out
    assert "labels: column kind (2 classes); dropped: batch; skipped as a title or comment: line 1" in out
    with safe_open("model.safetensors", "np") as model:
        assert json.loads(model.metadata()["classes"]) == ["bête", "chat"]
    assert (X @ load("model.safetensors")["weight"].T).argmax(axis=1).tolist() == [1, 0]


@pytest.mark.parametrize(("first", "other"), [("y", "n"), ("no", "yes")])
def test_a_class_is_not_taken_for_the_name_of_its_column(first, other):
    assert len(read(f"5,2,3,{first}\n4,5,6,{other}\n4,7,6,{first}\n").inputs) == 3


def test_genes_by_samples():
    content = "gene\tabout\ts1\ts2\nlabel\t\tA\tB\ng1\tx\t1.5\t4\ng2\ty\t2\t5\nbad\tz\tNA\t1\ng3\tz\t3\t6\n"
    data = read(content, labels=True, transpose=True, drop=["about", "bad"])
    assert (data.inputs.tolist(), data.responses.tolist()) == (X, [["A"], ["B"]])


def test_numbered_genes_are_not_a_sample(rng):
    counts = rng.poisson(3, (9, 4)).tolist()
    numbered = written([*([gene, *row] for gene, row in enumerate(counts)), ["label", *"ABAB"]])
    assert read(numbered, labels=True, transpose=True).inputs.T.tolist() == counts
    genes = rng.permutation(9000)[:9] + 100
    with pytest.raises(ModelRepairError, match="--row-names"):
        read(written([["NCBI", *"abcd"], *([g, *row] for g, row in zip(genes, counts, strict=True))]), transpose=True)


def test_truth_values_and_thousands():
    assert read('a,b,c\n"1,234.5",True,"2,000"\n\u22124,FALSE,6\n').inputs.tolist() == [[1234.5, 1, 2000], [-4, 0, 6]]


def test_design_leaves_out_the_labels_or_points_to_them(story, rng):
    table = np.column_stack([rng.normal(size=(12, 150)), np.arange(12) % 3])
    np.savetxt("named", table, ["%.17g"] * 150 + ["%d"], ",", header="g," * 150 + "label")
    repair_cli.train("named", story.model, design="unused.h5")
    assert repair_cli.design("named", story.design, layers=["weight"]).data.labels == "label"
    story.corrupt(0.2)
    story.comes_back()
    np.savetxt("bare", table)
    assert "--drop '150'" in repair_cli.design("bare", story.design, layers=["weight"]).data.notes[0]
    assert repair_cli.design("bare", story.design, layers=["weight"], drop=[-1]).data.features == 150


@pytest.mark.parametrize("style", ["{!s}", "{:.9g}", "{:.15g}", "{:.18e}"])
def test_printed_float32_comes_back_exactly(style, rng):
    x = rng.normal(size=(6, 90)).astype("f4")
    content = written([[style.format(value) for value in row] for row in x])
    assert read(content).inputs.dtype == "f4" and (read(content).inputs == x).all()
    assert (read(content, input_dtype="float64").inputs == np.loadtxt("table", delimiter=",")).all()


@pytest.mark.parametrize("digits", [3, 7, 8, 9, 17])
def test_other_decimals_stay_float64(digits, rng):
    np.savetxt("short", rng.normal(size=(6, 90)), f"%.{digits}g")
    assert (read_data("short", DataOptions()).inputs == np.loadtxt("short")).all()
