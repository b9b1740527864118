"""Text as people save it."""

import codecs

from xens.core.errors import XensError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode_text(raw: bytes, encoding: str | None = None) -> str:
    """By the byte-order mark, then `encoding`, then UTF-8, then Windows' western code page.

    A wrong code page can only garble names, and those are then refused when they are matched by label.
    """
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), encoding)
    head = raw[:2000]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    for attempt in [encoding] if encoding else ["utf-8", "cp1252", "latin-1"]:
        try:
            return raw.decode(attempt).lstrip("\ufeff").rstrip("\x1a")
        except (UnicodeError, LookupError):
            continue
    raise XensError(f"the text is not in the encoding {encoding!r}")
