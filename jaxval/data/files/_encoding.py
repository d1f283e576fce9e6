"""From bytes to text, however the file was saved."""

import codecs
import re

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "iso8859-15", "iso8859-2", "cp850"]
CODE_PAGES += ["mac-roman", "cp932", "gb18030", "cp949"]
_WESTERN = re.compile(r"[À-ÖØ-öø-ÿ€£°²³µ±§©®\xa0\u2013\u2014\u2018-\u201e]{1,3}")


def decode(content: bytes) -> tuple[str, str]:
    """The text and the name of its encoding. A code page is a guess, on which names depend but numbers do not."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    head = content[:4096]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is None:
        try:
            return content.decode("utf-8"), "utf-8"
        except UnicodeDecodeError:
            encoding = _code_page(content)
    return content.decode(encoding, errors="replace").lstrip("\ufeff"), encoding


def _code_page(content: bytes) -> str:
    sample = b"\n".join(line for line in content[:1_000_000].splitlines() if not line.isascii())[:20_000]
    # Detection is unreliable on the few letters of a header, so the commonest code page has the benefit of the doubt.
    if all(_WESTERN.fullmatch(run) for run in re.findall(r"[^\x00-\x7f]+", sample.decode("cp1252", "replace"))):
        return "cp1252"
    import charset_normalizer

    best = charset_normalizer.from_bytes(sample, cp_isolation=CODE_PAGES).best()
    return best.encoding if best else "cp1252"
