"""The text of a user's file, however it was saved."""

import codecs
import contextlib
import re
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from viro_hpc.errors import InputError, brief

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = {
    "Windows-1251": "cp1251",
    "Shift JIS": "cp932",
    "GB 18030": "gb18030",
    "Big5": "big5",
    "Windows-949": "cp949",
    "Windows-1253": "cp1253",
    "Windows-1255": "cp1255",
    "Windows-1256": "cp1256",
}


def _code_page(data: bytes) -> str | None:
    """That of a script other than the Latin one, whose accents come in ones and twos."""
    stray = len(re.findall("[\udc80-\udcff]", data.decode(errors="surrogateescape")))
    high = len(re.findall(rb"[\x80-\xff]", data))
    if 3 * stray < high or not re.search(rb"[\x80-\xff]{4}|([\x81-\x9f].){3}", data):
        return None
    from charset_normalizer import from_bytes

    words = b" ".join(re.findall(rb"(?:[\x80-\xff][\x40-\xff]?)+", data)[:2000])
    for match in from_bytes(words, cp_isolation=list(_CODE_PAGES.values())):
        with contextlib.suppress(UnicodeDecodeError):
            data.decode(match.encoding)
            return next(name for name, page in _CODE_PAGES.items() if page == match.encoding)
    return None


@dataclass
class Source:
    """The folder that a job's paths start from, and what reading them gave cause to mention."""

    folder: Path = Path()
    notes: list[str] = field(default_factory=list)

    def path(self, given: Any) -> Path:
        """The file that a job names, also with Windows separators or decomposed accents."""
        if not isinstance(given, str | Path) or "\0" in str(given):
            raise InputError(f"file = {brief(given)} must be a path in quotes.")
        name = str(given)
        forms = [name, name.strip().replace("\\", "/")]
        forms += [unicodedata.normalize(form, forms[1]) for form in ("NFC", "NFD")]
        try:
            paths = [self.folder / Path(form).expanduser() for form in forms]
            return next((path for path in paths if path.exists()), paths[0])
        except (OSError, RuntimeError) as error:
            raise InputError(f"file = {brief(given)} is no usable path: {error}") from None

    def read(self, path: Path, limit: int) -> str:
        """A file's text with plain line ends."""
        try:
            with path.open("rb") as file:
                data = file.read(limit + 1)
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}.") from None
        if len(data) > limit:
            raise InputError(f"{path} is past the limit of {limit:,} bytes. Is it the right file?")
        text = self._decode(data, path).rstrip("\x1a").replace("\ufeff", "")
        if "\0" in text:
            raise InputError(f"{path} is not a text file. Save it as UTF-8 text.")
        return re.sub(r"\r+\n|\r", "\n", text)

    def _decode(self, data: bytes, path: Path) -> str:
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
        if encoding == "utf-8" and data.count(0) > len(data) / 4:
            encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            if encoding != "utf-8":
                raise InputError(f"{path} is not whole {encoding} text. Save it again.") from None
        page = _code_page(data)
        self.notes.append(
            f"{path.name} is not UTF-8, and its encoding was taken to be {page or 'Windows-1252'}. "
            "Numbers are not affected; if a title or name looks wrong, save the file as UTF-8."
        )
        if page:
            return data.decode(_CODE_PAGES[page])
        # Only the bytes that are not UTF-8, in case an editor has mixed the two.
        return re.sub(
            "[\udc80-\udcff]",
            lambda byte: bytes([ord(byte[0]) & 255]).decode("cp1252", errors="replace"),
            data.decode(errors="surrogateescape"),
        )
