"""The encodings that a text file may have."""

import codecs
import re
from collections.abc import Iterator

from sb3_sgmm.common._extras import require

#: UTF-32's marks begin with UTF-16's, so they come first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp950", "cp1255", "cp1256", "cp874"]
#: Latin-1 decodes anything.
_CODE_PAGES = ["cp1252", "cp1250", "cp1254", *_OTHER_SCRIPTS, "mac_roman", "cp850", "latin-1"]
_SAMPLE_BYTES = 2**16


def encodings(data: bytes) -> Iterator[str]:
    """Those in which the whole file can be decoded, the likeliest first."""
    for encoding in _candidates(data):
        try:
            # A file that was cut off may end inside a character.
            codecs.getincrementaldecoder(encoding)().decode(data, final=False)
        except UnicodeError:
            continue
        yield encoding


def _candidates(data: bytes) -> Iterator[str]:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            yield encoding
            return
    start = data[:4096]
    if start.count(0) > len(start) // 4:
        yield from ("utf-16-le", "utf-16-be")
    yield "utf-8"
    yield from _detected(data[:_SAMPLE_BYTES])
    yield from _CODE_PAGES


def _detected(sample: bytes) -> list[str]:
    """
    The code page of words in another script than the Latin one.

    charset-normalizer is asked about no others: with only "fermé" or "m³/h" to go by, it takes Western text for
    Central European or Japanese. And it is shown the words alone, since it samples a file and would see only digits.
    """
    words = re.findall(rb"[\x80-\xff][\x40-\xff]*", sample)
    if not any(re.search(rb"[\x80-\xff]{4}|[\x80-\xbf].[\x80-\xff]{2}", word) for word in words):
        return []
    best = require("charset_normalizer", "logs").from_bytes(b" ".join(words), cp_isolation=_OTHER_SCRIPTS).best()
    return [] if best is None else [best.encoding]
