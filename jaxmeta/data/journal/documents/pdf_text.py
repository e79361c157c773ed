"""A table pasted from a PDF, where only spaces part the cells. The figures are counted from the right."""

import re
from collections import Counter

from jaxmeta.data.journal.documents.printed_table import TITLE, Cell, PrintedTable, lay_out, make_cell
from jaxmeta.data.journal.wording import SIZE, is_comparison, is_section
from jaxmeta.errors import InputError

_NUMBER = r"[-−–<>]?(?:\d+(?:[.,·]\d+)*|\.\d+)(?: ?%)?"
_FIGURE = re.compile(
    rf"(?<!\S)(?:{_NUMBER}(?:(?: ?(?:±|\+/-|/) ?|[-–:]){_NUMBER}| ?[(\[][^()\[\]a-zA-Z]{{1,40}}[)\]]"
    rf"| ?[(\[]{_NUMBER} to {_NUMBER}[)\]])*|[-–—]|N/?[ARS]|n\.?s\.?)(?!\S)"
)
_P_VALUE = re.compile(r"[-−<>]?\d*[.,·]\d+|NS|n\.?s\.?")
_MOST_COMPARISONS, _LONGEST_ROW = 3, 400


def pdf_table(lines: list[str]) -> PrintedTable:
    cells = [make_cell(line) for line in lines]
    parts = [_label_and_figures(cell.text) for cell in cells]
    start = next(
        (at for at, (label, figures) in enumerate(parts) if len(figures) > 1 and not TITLE.match(label)), None
    )
    if start is None:
        raise InputError("it has no rows of figures. Separate the cells by tabs")
    first = next((at + 1 for at in reversed(range(start)) if TITLE.match(cells[at].text)), 0)
    sized = [at for at in range(first, start) if SIZE.search(cells[at].text)]
    last = sized[-1] + 1 if sized else next((at + 1 for at in range(first, start) if cells[at].text), start)
    if last < start and is_comparison(cells[last].text):
        last += 1
    arms, compared = _heading([line for line in lines[first:last] if line.strip()], parts[start:])

    rows = [[cell] for cell in cells[:first]] + [[] for _ in range(first, last - 1)]
    rows.append([Cell(), *map(make_cell, arms)])
    for cell, (label, figures) in zip(cells[last:], parts[last:], strict=True):
        label, figures = _row(label, figures, len(arms), compared)
        printed = [make_cell(figure) for figure in figures] * (len(arms) // max(1, len(figures)))
        rows.append([Cell((label,) if label else (), cell.marks, cell.indent), *printed])
    end = max(at for at, row in enumerate(rows) if len(row) > 1) + 1
    return PrintedTable(lay_out(((cell, 1, 1) for cell in row) for row in rows[:end]), notes=lines[end:])


def _label_and_figures(line: str) -> tuple[str, list[str]]:
    line = re.sub(r"(?<=[<>]) (?=[\d.])", "", line)
    figures: list[str] = []
    for match in reversed(list(_FIGURE.finditer(line)) if len(line) <= _LONGEST_ROW else []):
        if match.end() < len(line) or line[: match.start()].rstrip().endswith("="):
            break
        figures.insert(0, match[0])
        line = line[: match.start()].rstrip()
    return line, figures


def _shape(figure: str) -> str:
    if re.fullmatch(r"0|\D+", figure):
        return "any"
    if re.fullmatch(r"\d+|\d{1,3}(,\d{3})+", figure):
        return "whole"
    return "decimal" if re.fullmatch(_NUMBER, figure) else "compound"


def _row(label: str, figures: list[str], arms: int, compared: bool) -> tuple[str, list[str]]:
    """A figure for each arm if just one way of cutting the line gives that; else one cell for all arms."""
    ways = []
    for extra in range(min(_MOST_COMPARISONS * compared, len(figures) - arms) + 1):
        end = len(figures) - extra
        rest, own = figures[: end - arms], figures[end - arms : end]
        # A label may end in a number or a range, as "Type 2" and "18–40" do.
        in_label = len(rest) < 2 and all(
            re.fullmatch(r"[<>]?[\d–-]+|<[\d.]+|[\d.]+[-–][\d.]+", f) for f in rest
        )
        alike = len(set(map(_shape, own)) - {"any"}) < 2
        if in_label and alike and all(map(_P_VALUE.fullmatch, figures[end:])):
            ways.append((" ".join([label, *rest]).strip(), own))
    if len(ways) == 1:
        return ways[0]
    if compared and figures and len(figures) < arms and all(map(_P_VALUE.fullmatch, figures)):
        return label, []
    if len(figures) < 2 and "compound" not in map(_shape, figures):
        return " ".join([label, *figures]).strip(), []
    return label, [" ".join(figures)]


def _heading(lines: list[str], body: list[tuple[str, list[str]]]) -> tuple[list[str], bool]:
    """Each arm's name with its size, and whether columns of tests follow."""
    text = "  ".join(lines)
    sizes = list(SIZE.finditer(text))
    names = [
        text[start : size.start()] for start, size in zip([0, *(s.end() for s in sizes)], sizes, strict=False)
    ]
    if len(sizes) > 1 and all(name.strip() for name in names):
        tail = text[sizes[-1].end() :].strip()
        names[0] = _without_corner(names[0])
        if tail and not is_comparison(tail):
            raise InputError(f"the heading {tail[:60]!r} has no size. Separate the cells by tabs")
        return [f"{name.strip()} {size[0]}" for name, size in zip(names, sizes, strict=True)], bool(tail)

    # The names are on a line of their own, so only their number shows where each ends.
    text, tests = re.subn(
        r"(?i)\s(p([- ]{0,2}value)?|SMD)(?![\w-])\W*", " ", SIZE.sub("", _without_corner(text))
    )
    counts = Counter(sum(_shape(figure) == "compound" for figure in figures) for _, figures in body)
    count = len(sizes) or next((count for count, _ in counts.most_common() if count), 0)
    last_word = "".join(text.split()[-1:])  # as in "Usual care group  Exercise group"
    for gap in (r"\s{2,}", r"\s+", r"\s+(?=[A-Z]\w)", rf"(?i)(?<={re.escape(last_word)})\s+"):
        if len(names := re.split(gap, text.strip())) == count:
            printed = [size[0] for size in sizes] or [""] * count
            return [f"{name} {size}" for name, size in zip(names, printed, strict=True)], bool(tests)
    raise InputError("its heading does not show where each arm's name ends. Separate the cells by tabs")


def _without_corner(heading: str) -> str:
    """A heading less the words, such as "Characteristic", that stand over the labels."""
    words = list(re.finditer(r"\S+", heading))[:4]
    ends = [word.end() for word in words if is_section(heading[: word.end()].strip())]
    return heading[ends[-1] :] if ends and heading[ends[-1] :].strip() else heading
