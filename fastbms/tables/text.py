"""Bytes to text, for every file that a user writes."""

import codecs
from pathlib import Path

from fastbms.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "cp950"]


def read_bytes(path: Path, limit_mb: int) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(limit_mb * 1_000_000 + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot read it: {getattr(error, 'strerror', error)}") from None
    if len(content) > limit_mb * 1_000_000:
        raise InputError(f"{path}: larger than the limit of {limit_mb} MB; cut it down to the rows you need")
    return content


def _unicode_encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:4000]
    if head[1::2].count(0) > len(head) / 4:
        return "utf-16-le"
    return "utf-16-be" if head[::2].count(0) > len(head) / 4 else "utf-8"


def _code_page(content: bytes) -> str:
    import charset_normalizer

    unusual = [line for line in content.splitlines() if not line.isascii()][:200]
    # Western text has lone accents and symbols, which are too little for statistics to go by.
    if not any(min(line[at : at + 4]) > 127 for line in unusual for at in range(len(line) - 3)):
        return "cp1252"
    guess = charset_normalizer.from_bytes(b"\n".join(unusual), cp_isolation=_CODE_PAGES).best()
    return guess.encoding if guess else "cp1252"


def decode(content: bytes, path: Path, stray_nul: bool = False) -> tuple[str, str]:
    """The text, with plain line ends, and its encoding. One that does not start with "utf" is a guess."""
    encoding = _unicode_encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{path}: its {encoding} text is damaged or cut short; save it again") from None
        encoding = _code_page(content)
        text = content.removeprefix(codecs.BOM_UTF8).decode(encoding, errors="replace")
    text = text.rstrip("\x00\x1a").replace("\ufeff", "")
    if text.count("\x00") > 3 * stray_nul:
        raise InputError(f"{path}: this is not a text file")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), encoding
