"""The bytes of a text file to text."""

import codecs
import re

from jaxmeta.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "big5", "cp949", "cp850"]
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")
_SAMPLE = 100_000


def decode(name: str, content: bytes, encoding: str | None) -> tuple[str, str]:
    """A file's text, and a warning if its encoding had to be guessed.

    A byte-order mark or valid UTF-8 settles the matter, so one `encoding` serves a mix of files.
    """
    certain = _unicode_form(content)
    chosen = certain or encoding or ("utf-8" if _is_damaged_utf8(content) else _guess_code_page(content))
    try:
        text = content.decode(chosen)
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{name}, row {line}: the text is not valid {chosen}. Give the file's encoding=, or save it as "
            "UTF-8."
        ) from None
    if control := _CONTROL.search(text, 0, _SAMPLE):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(
            f"{name} is not a text table: row {line} has the control character {control[0]!r}. Remove it, or "
            "save the table as CSV, Excel or Parquet, without compression."
        )
    note = ""
    if not certain and not encoding:
        odd = re.search(r"[^\x00-\x7f]\w{0,20}", text)
        example = (
            f", which gives {text[max(0, odd.start() - 12) : odd.end()].splitlines()[-1]!r}" if odd else ""
        )
        note = f"{name} is not UTF-8 and was read as {chosen}{example}. If that is wrong, give encoding=."
    return text.rstrip("\x1a"), note


def _unicode_form(content: bytes) -> str | None:
    for mark, form in _MARKS:
        if content.startswith(mark):
            return form
    head = content[:1000]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        content.decode()
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _is_damaged_utf8(content: bytes) -> bool:
    """Whether most of what is outside ASCII is UTF-8. A code page would garble all of that."""
    text = content[: 100 * _SAMPLE].decode(errors="replace")
    return len(re.findall("[^\x00-\x7f\ufffd]", text)) > 2 * text.count("\ufffd")


def _guess_code_page(content: bytes) -> str:
    """Western European, unless whole words are outside ASCII: a few accents are too little to detect from."""
    if not re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", content):
        return "cp1252"
    from charset_normalizer import from_bytes

    lines = dict.fromkeys(line for line in content.splitlines() if not line.isascii())
    best = from_bytes(b"\n".join(list(lines)[:1000]), cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
