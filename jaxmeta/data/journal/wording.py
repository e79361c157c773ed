"""What the words of a table say: its statistics, the subject of a row, units, sexes and sizes."""

import re
from collections.abc import Sequence
from functools import lru_cache

Form = tuple[str, ...]
"""Statistics that are printed together, such as ("mean", "sd") or ("count", "pct")."""

CENTRES = frozenset({"mean", "median", "other"})
COUNTS = frozenset({"count", "fraction", "pct"})

_PEOPLE = r"(?:patients|participants|subjects|people|persons|individuals|volunteers)"
_NUMBER_OF = rf"(no\.?|n|nr|numbers?|counts?|frequenc(y|ies)|absolute)( of {_PEOPLE})?"
_ENDS = r"(?=[)\]]?$|[,;)\]]| or | and )"
_STATISTICS = {
    "other": (
        r"2 ?s[de]m?|geometric( means?)?|geo\.? ?mean|gmt?|(ls|least[- ]squares?|adjusted) means?|%? ?cv"
    ),
    "se": r"s\.?e\.?m?\.?|st(andar)?d\.? err(ors?)?( of (the )?means?)?",
    "ci": r"(\d\d ?% ?)?(ci|confidence (intervals?|limits))|(5|10)(th)?\W+(to )?9[05](th)?( (per)?centiles?)",
    "iqr": (
        r"iqrs?|iq range|inter-? ?quartile( (ranges?|intervals?))?|q1\W+(to )?q3|quartiles|[pq]25\W+[pq]75"
        r"|25(th|%)?( (per)?centile)?\W+(to |and )?75((th|%)? (per)?centiles?|th|%(?<=25%..75%))"
    ),
    "range": r"ranges?(?! of)|min(imum)?\W+(to |and )?max(imum)?",
    "mean": r"means?(?! (arterial|corpuscular|cell|platelet))|average|m(?= ?[(±,] ?s[de])|x̄",
    "median": r"medians?|mdn",
    "sd": r"s\.?d\.?s?(?<!sds)|st(andar)?d\.? ?dev(iations?|\.)?|std",
    "fraction": r"(n|no\.?|number) ?/ ?(n|total( no\.?| number| n)?)",
    # "No" and "number" are also words in labels: "No. of therapies", "No prior therapy".
    "count": (
        rf"{_NUMBER_OF}(?=(\s*[(\[/]|,? ?and)\s*(%|per ?cent|proportion))|(?<=[(\[])no?(?=[,;]? ?%)"
        rf"|(no\.|n|numbers?|(?<!\w )counts?)({_ENDS}|(?= ?%))|(?<=\w, )no(?=, ?%)"
    ),
    "pct": rf"(?<!\d)(%|per ?cent(age)?s?)(?! (of )?pred)( of {_PEOPLE})?",
}
_STATISTIC = re.compile(
    r"(?:(?<![^\W\d])|(?=%))(?:"
    + "|".join(f"(?P<{kind}>{words})" for kind, words in _STATISTICS.items())
    + r")(?:(?!\w)|(?<=%))",
    re.IGNORECASE,
)
# These are statistics only on their own: "min" is also minutes, and "Maximum pain" is a variable.
_ALONE = {"min": "min", "minimum": "min", "max": "max", "maximum": "max", "q1": "q1", "q3": "q3"}
_ALONE |= {"25th percentile": "q1", "75th percentile": "q3"}

_UNIT = (
    r"(y|yrs?|years?|mo|months?|wks?|weeks?|d|days?|h|hours?|min|minutes?|s|kg|g|lbs?|[cm]?m|mm ?hg|bpm|m?l"
    r"|points|[a-zµμ]{1,5} ?/ ?(m2|[dm]?l|mol|min|day|kg|mm3))"
)
_HAS_UNIT = re.compile(rf"([(\[,;—–-]|\bin)\s*{_UNIT}(?=\s*([)\](,;±]|$|mean|median))", re.IGNORECASE)
# Quantities that often come without a unit, or with % for one.
_QUANTITY = re.compile(
    r"^(age|bmi|weight|height)$|(score|index|duration)$|"
    r"a1c|glyc\w+ h|ejection|\blvef|ha?ematocrit|saturation|\bs[ap]o2|\bfat\b|\bbsa|surface area|fev ?1",
    re.IGNORECASE,
)
_BRACKETS = re.compile(r"\([^()]*\)|\[[^\[\]]*\]|±|\+/-")
_SUBJECT_END = re.compile(r",\s(?!(?:\w+,? )?(?:and|or) \w)|;|\s[-–]+(?:\s|$)|(?<!\d)—")
_THRESHOLD = re.compile(r"[<>≤≥]|\b(over|under|above|below|than|least)\b|\d ?(-|–|to) ?\d", re.IGNORECASE)
_SEXES = dict.fromkeys(("m", "male", "males", "man", "men", "boy", "boys"), "male")
_SEXES |= dict.fromkeys(("f", "w", "female", "females", "woman", "women", "girl", "girls"), "female")
_FILLERS = {"sex", "gender", "of", "by", "n", "no", "number", "ratio", "patients", "participants", "subjects"}
_SECTION = re.compile(
    r"(.*\b)?(covariates|characteristics?|(socio-?)?demographics?( data| details| factors| information)?"
    r"|outcomes?|endpoints?|variables?|parameters?)|measures?|items?|baseline( data)?",
    re.IGNORECASE,
)
_POPULATION = (
    r"(randomi[sz]ed|enrolled|analy[sz]ed|included|allocated|(in|per) (each |the )?(group|arm)|m?itt|pp"
    r"|(modified )?intent(ion)?.to.treat|per.protocol|(full analysis|safety) (set|population))"
    r"( (population|set|analysis))?"
)
_SIZE_ROW = re.compile(
    rf"(total )?(n|no\.?|numbers?|(sample|group) size|((n|no\.?|numbers?) (of )?|all )?{_PEOPLE})"
    rf"( {_POPULATION})?|{_POPULATION}( {_PEOPLE})?|",
    re.IGNORECASE,
)
_COMPARISON = re.compile(
    r"\bp\W{0,3}val|\bp\W(for|trend)|^p\b ?[(a-d]?$|\bdiff(erences?)?\b|\bsmd\b|χ|chi\W?squ|\bstatistics?\b"
    r"|\bsignifican|\b(odds|risk|hazard) ratio|\b[ohr]r ?\(|effect size|\b[tzfu]\W(value|test)|\bsig\b",
    re.IGNORECASE,
)
SIZE = re.compile(
    r"(?:[(\[]\s?(?:total )?)?\bn\d?\s?[=:]\s?(\d{1,3}(?:[,. ]\d{3})+(?!\d)|\d{1,9})(?![.,]?\d)"
    rf"(?: {_PEOPLE})?(?:[,;]? ?\(?[\d.]+ ?%\)?)?\s?[)\]]?",
    re.IGNORECASE,
)


@lru_cache(maxsize=4096)
def forms_in(text: str) -> tuple[Form, ...]:
    """The forms that a text names: ("mean", "sd") and ("count", "pct") for "Mean (SD) or n (%)"."""
    if (word := text.lower().strip(" .")) in _ALONE:
        return ((_ALONE[word],),)
    forms: list[list[str]] = []
    measured: list[str] = []
    for match in _STATISTIC.finditer(text):
        statistic = str(match.lastgroup)
        if statistic in COUNTS:
            if not forms or not COUNTS.issuperset(forms[-1]) or statistic in forms[-1]:
                forms.append([])
            forms[-1].append(statistic)
        elif statistic not in measured or statistic in CENTRES:
            if statistic in CENTRES or not measured:
                forms.append(measured := [])
            measured.append(statistic)
    return tuple(dict.fromkeys(map(tuple, forms)))


def without_statistics(label: str) -> str:
    return "" if label.lower().strip(" .") in _ALONE else _STATISTIC.sub(" ", label)


@lru_cache(maxsize=4096)
def subject_of(label: str) -> str:
    """A label less its statistics and units: "Age" for "Age (years) - Mean (SD)"."""
    bare = _BRACKETS.sub(" ", _BRACKETS.sub(" ", without_statistics(label))).strip(" ,;:—–")
    subject = " ".join(_SUBJECT_END.split(bare)[0].split()).strip(" ,:")
    subject = re.sub(r"(?<=[a-z])[-–]$", "", subject) if forms_in(label) else subject
    is_level = len(subject) == 1 and label.startswith(subject)  # "m" for male, or "+"
    return "" if re.fullmatch(rf"(in )?{_UNIT}|or|and|\W*", subject) and not is_level else subject


def without_unit(subject: str) -> str:
    return re.sub(rf"( in |[ -]){_UNIT}$", "", subject, flags=re.IGNORECASE)


def has_unit(label: str) -> bool:
    return bool(_HAS_UNIT.search(label)) and not _THRESHOLD.search(label)


def is_measured(label: str) -> bool:
    """Whether a label names a quantity, as "Age (years)" does, and not a class, as "Age >65 years" does."""
    return has_unit(label) or (bool(_QUANTITY.search(subject_of(label))) and not _THRESHOLD.search(label))


def needs_heading(label: str) -> bool:
    """Whether a label, such as "<65" or "Yes", means nothing without the one above it."""
    level = r"[<>≤≥=].*|[\d.]+(\W.*)?|yes|no|none|others?|unknown|missing|[IV]+|"
    return bool(re.fullmatch(level, subject_of(label), re.IGNORECASE))


def sex_of(label: str) -> str | None:
    """The sex that a label counts, if it names one and nothing else."""
    words = [word for word in re.findall(r"\w+", without_statistics(label).lower()) if word not in _FILLERS]
    return _SEXES.get(words[0]) if len(words) == 1 else None


def is_about_sex(label: str) -> bool:
    return bool(re.search(r"\b(sex|gender)\b", label, re.IGNORECASE))


def levels_in(label: str) -> Sequence[str]:
    """The levels that a label lists, as "Sex (M/F)" does. In "Grade I/II" nothing shows where they start."""
    for part in re.split(
        r"[()\[\],;—]|: |\b(?:sex|gender)\b", without_statistics(label), flags=re.IGNORECASE
    ):
        levels = [level.strip() for level in re.split(r"/|:", part)]
        sexes = [sex_of(level) or "" for level in levels]
        if sorted(sexes) == ["female", "male"]:
            return sexes
        in_front = label.startswith(levels[0]) and " " in levels[0]
        is_other = re.fullmatch(rf"{_UNIT}|.*/ ?(total|all)", part.strip().lower())
        if len(levels) > 1 and all(levels) and not in_front and not is_other:
            return levels
    return []


def is_section(label: str) -> bool:
    """Whether a heading, such as "Clinical characteristics", only groups variables."""
    return bool(_SECTION.fullmatch(subject_of(label)))


def is_size_label(label: str) -> bool:
    """Whether a label such as "N" or "Patients randomised" says that its row holds the number of patients."""
    counted = all(COUNTS.issuperset(form) for form in forms_in(label))
    rest = re.sub(r"\bmissing\b|[^\w+<>≤≥]+", " ", without_statistics(label), flags=re.IGNORECASE)
    named = forms_in(label) not in ((), (("pct",),)) or subject_of(label).lower() not in ("", "missing")
    if subject_of(label).lower() == "no":  # the answer, and not the abbreviation
        return False
    return counted and bool(named) and bool(_SIZE_ROW.fullmatch(" ".join(rest.split())))


def is_comparison(heading: str) -> bool:
    """Whether a column holds a test or a difference between arms."""
    return bool(_COMPARISON.search(heading))
