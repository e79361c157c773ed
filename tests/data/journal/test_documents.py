"""Spans, footnotes, limits and damage in each kind of document."""

import io
import itertools
import zipfile

import docx
import pytest

import jaxmeta as jm
from tests.data.journal import fuzz
from tests.data.journal.printing import PRINTERS, SAMPLES, figures, read

ROWS = [["", "A (N=50)", "B (N=40)"], ["Mean age", "46.3", "49.1"]]
# What each of the documents with spans below holds. Its footnote mark follows the figure 9.1 directly.
SPANNED = {
    "age_mean": [54.2, 55],
    "age_se": [9.1, 8.2],
    "sex_male_count": [30, 22],
    "sex_female_count": [20, 18],
}
TABLE = """<table><thead>
<tr><th colspan="2" rowspan="2"/><th colspan="2">Drug</th><th rowspan="2">P</th></tr>
<tr><th>A<br/>(N=50)</th><th>B<br/>(N=40)</th></tr></thead>
<tr><td colspan="2">Age</td><td>54.2 &plusmn; 9.1<sup>2</sup></td><td>55.0 &#177; 8.2</td><td>0.6</td></tr>
<!-- <tr><td colspan="2">Mean weight</td><td>99.9</td><td>99.9</td></tr> -->
<tr><td rowspan="2">Sex</td><td>Male</td><td>30 (60%)</td><td>22 (55%)</td><td rowspan="2">0.7</td></tr>
<tr><td>Female</td><td>20 (40%)</td><td>18 (45%)</td></tr></table>"""
PAGE = f"<p>Table 1</p>{TABLE}<p>Data are mean ± SD. <sup>2</sup>Mean ± SEM.</p><script>mean (SD)</script>"
ARTICLE = f"""<?xml version="1.0"?><!DOCTYPE article SYSTEM "absent.dtd"><article><table-wrap>
<graphic xlink:href="t1"/>{TABLE}<table-wrap-foot><p>Data are mean ± SD.</p>
<fn><label>2</label><p>Mean ± SEM.</p></fn></table-wrap-foot></table-wrap></article>"""
RTF = r"""{\rtf1\ansi\ansicpg1252{\fonttbl{\f0 Times;}}
{\footer Data are mean \'b1 SD. {\super 2}Mean \u177? SEM.\par}
\trowd\cellx2000\cellx4000\intbl\cell Drug\cell\row
\trowd\cellx1000\clmrg\cellx2000\cellx3000\cellx4000\intbl\cell\cell A\par (N=50)\cell B\line (N=40)\cell\row
\trowd\cellx2000\cellx3000\cellx4000\intbl Age\cell 54.2 \'b1 9.1{\super 2}\cell 55.0{\v 9} \'b1 8.2\cell\row
\trowd\clvmgf\cellx1000\cellx2000\cellx3000\cellx4000\intbl Sex\cell Male\cell 30 (60%)\cell 22 (55%)\cell\row
\trowd\clvmrg\cellx1000\cellx2000\cellx3000\cellx4000
\intbl\cell Female\cell 20 (40%)\cell 18 (45%)\cell\row}"""
LATEX = r"""\begin{table}\caption{Data are mean $\pm$ SD}\begin{tabular}{ll*{2}{c}} \toprule
 & & \multicolumn{2}{c}{Drug} \\ \cmidrule(lr){3-4}
 & & A (N=50) & B (N=40) \\ \midrule
\multicolumn{2}{l}{Age} & $54.2 \pm 9.1^{2}$
   & $55.0 \pm 8.2$ \\[2pt] % Mean weight & & 99.9 & 99.9 \\
\multirow{2}{*}{Sex} & Male & 30 (60\%) & 22 (55\%) \\
 & Female & 20 (40\%) & 18 (45\%) \\ \bottomrule
\end{tabular} \textsuperscript{2}Mean $\pm$ SEM. \end{table}"""


def word_with_spans():
    document = docx.Document()
    table = document.add_table(5, 4)
    rows = "||Drug|", "||A\n(N=50)|B\n(N=40)", "Age||54.2 ± 9.1|55.0 ± 8.2", "Sex|Male|30 (60%)|22 (55%)"
    for row, texts in zip(table.rows, [*rows, "|Female|20 (40%)|18 (45%)"], strict=True):
        for cell, text in zip(row.cells, texts.split("|"), strict=True):
            cell.text = text
    for first, last in (((0, 2), (0, 3)), ((2, 0), (2, 1)), ((3, 0), (4, 0))):
        table.cell(*first).merge(table.cell(*last))
    table.cell(2, 2).paragraphs[0].add_run("2").font.superscript = True
    table.cell(2, 3).paragraphs[0].add_run("9").font.hidden = True
    note = document.add_paragraph("Data are mean ± SD. ")
    note.add_run("2").font.superscript = True
    note.add_run("Mean ± SEM.")
    document.save(content := io.BytesIO())
    return content.getvalue()


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "table").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "table"

    return save


@pytest.mark.parametrize(
    "content", [PAGE, ARTICLE, RTF, LATEX, word_with_spans], ids=["html", "jats", "rtf", "latex", "docx"]
)
def test_spans_and_footnotes(content, saved):
    table, warnings = read(saved(content() if callable(content) else content))
    assert (list(table.arm), list(table.n), figures(table), warnings) == (["A", "B"], [50, 40], SPANNED, "")


def test_levels_stacked_in_one_row_and_powers_that_are_no_footnotes():
    table, _ = read(
        "<table><tr><td><td>A (N=50)<td>B (N=40)"
        "<tr><td>Sex, n<br>Male<br>Female<td><br>30<br>20<td><br>22<br>18"
        "<tr><td>BMI, kg/m<sup>2</sup><td>27.1<br>(4.0)<td>26.9<br>(3.8)"
        "<tr><td>Mean load<td>2×10<sup>5</sup><td>3×10<sup>5</sup>"
        "</table><p>Data are mean (SD).<p><sup>2</sup>Median (IQR)."
    )
    found = figures(table)
    assert (found["sex_female_count"], found["bmi_sd"], len(found)) == ([20, 18], [4, 3.8], 4)


def test_one_of_several_tables_is_chosen_by_its_caption():
    def page(*captions):
        tables = (f"<table><tr><td><td>A (N={n})<td>B (N=9)<tr><td>Men, n<td>3<td>4</table>" for n in (7, 8))
        return "\n".join(map("<p>{}</p>{}".format, captions, tables))

    table, warnings = read(page("Table 1. Doses", "Table 2. Baseline data"))
    assert table.n[0] == 8 and "'Table 2. Baseline data' was read" in warnings
    with pytest.raises(jm.InputError, match=r"several tables: 'Table 1\. Doses', 'Table 12\. Harms'"):
        read(page("Table 1. Doses", "Table 12. Harms"))
    assert read(page("Table 1. Doses", "Table 12. Harms"), sheet="table 1")[0].n[0] == 7


@pytest.mark.parametrize(
    "line", ["Weight 74.5 13.0 76.1 14.2", "Smoker, n (%) 10 (20)", "Type 2 10 (20)", "Mean dose 1 234 1 200"]
)
def test_a_pasted_line_that_does_not_divide_among_the_arms_is_left_out(line):
    table, warnings = read(
        f"Characteristic Low dose (N=50) Placebo (N=40)\nMean age 46.3 49.1\n{line}\nMen, n 3 4"
    )
    assert (list(table.arm), figures(table)) == (
        ["Low dose", "Placebo"],
        {"age_mean": [46.3, 49.1], "men_count": [3, 4]},
    )
    assert "row 3" in warnings


def test_no_entity_or_file_is_read(saved, tmp_path):
    (tmp_path / "age.txt").write_text("46.3")
    (tmp_path / "outside.dtd").write_text('<!ENTITY age "46.3">')
    article = PRINTERS["jats"]([*ROWS, ["Men, n", "3", "4"]], "").decode().replace("46.3", "&age;")
    with pytest.raises(jm.InputError, match="entities"):
        read(saved(f'<!DOCTYPE t [<!ENTITY age SYSTEM "{tmp_path}/age.txt">]>{article}'))
    table, warnings = read(saved(f'<!DOCTYPE t SYSTEM "{tmp_path}/outside.dtd">{article}'))
    assert figures(table) == {"men_count": [3, 4]} and "Mean age" in warnings

    doctype = f'<!DOCTYPE t [<!ENTITY age SYSTEM "{tmp_path}/age.txt">]><w:document'.encode()
    word = edited_word(lambda xml: xml.replace(b"<w:document", doctype, 1).replace(b"58.3", b"5&age;"))
    with pytest.raises(jm.InputError, match="entities"):
        read(saved(word))


def edited_word(edit):
    with (
        zipfile.ZipFile(SAMPLES / "manuscript.docx") as old,
        zipfile.ZipFile(new := io.BytesIO(), "w", 8) as archive,
    ):
        for name in old.namelist():
            archive.writestr(name, edit(old.read(name)) if name == "word/document.xml" else old.read(name))
    return new.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: PRINTERS["html"](ROWS, "").partition(b".1<")[0], "cut short"),
        (lambda: PRINTERS["jats"](ROWS, "").partition(b".1<")[0], "XML is damaged"),
        (lambda: PRINTERS["rtf"](ROWS, "")[:-1], "cut short"),
        (lambda: (SAMPLES / "manuscript.docx").read_bytes()[:-30], "not a whole Word document"),
        (lambda: "", "it is empty"),
        (lambda: b"%PDF-1.7\n", "is a PDF"),
        (lambda: "<table-wrap><graphic/></table-wrap>", "A picture"),
        (lambda: PAGE.replace('colspan="2"', 'colspan="999999999"'), "limit of 1,000 rows, 200 columns"),
        (lambda: PRINTERS["tabs"](ROWS * 501, ""), "limit of 1,000 rows"),
        (lambda: PRINTERS["rtf"](ROWS * 501, ""), "limit of 1,000 rows"),
        (lambda: PAGE.replace("Age", "Age " * 2000), "5,000 characters"),
        (lambda: PAGE + " " * 10**7, "limit of 10,000,000 bytes"),
        (lambda: edited_word(lambda xml: xml + b" " * 10**7), "limit of 10,000,000 bytes"),
        (lambda: "{\\rtf1" + "{}" * 250_000 + "}", "500,000 tags or codes"),
    ],
)
def test_damaged_and_oversized_files_are_refused(content, message, saved):
    with pytest.raises(jm.InputError, match=message):
        read(saved(content()))


@pytest.mark.parametrize("kind", fuzz.KINDS)
def test_damage_raises_only_input_errors(kind, tmp_path):
    accepted = list(itertools.islice(fuzz.attempts(kind, tmp_path / "table"), 15 if kind == "word" else 30))
    assert any(accepted) and not all(accepted)
