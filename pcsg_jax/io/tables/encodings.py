"""Which encoding a file's bytes are in."""

import codecs
import re

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_SAMPLE_BYTES = 1 << 16
_FOREIGN = re.compile(r"[^\0-\x7f]")
# No byte below 0x30 is ever part of a wider character, so these are whole characters.
_WORD = re.compile(
    rb"(?<![\x30-\x3a\x3c-\xff])[\x30-\x3a\x3c-\x7f]*+[\x80-\xff][\x30-\x3a\x3c-\xff]*"
)
_MOST_WORDS = 2000
_ALPHABETS = "cp1252", "cp1250", "cp1251", "koi8_r", "cp1253", "cp1255", "cp1256", "cp874"
# The bytes of each standard's everyday characters, narrowest first: kana and first-level kanji,
# hangul, and first-level hanzi. Most of these bytes are valid in the other standards too.
_EVERYDAY = {
    "cp932": rb"[\x81-\x83\x88-\x98][\x40-\xfc]",
    "cp949": rb"[\xb0-\xc8][\xa1-\xfe]",
    "gb18030": rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]",
    "euc_jp": rb"[\xa1-\xa5\xb0-\xcf][\xa1-\xfe]",
    "big5": rb"[\xa1-\xc6][\x40-\x7e\xa1-\xfe]",
}
_NEARLY_ALL = 0.85


def evident_encoding(data: bytes) -> str | None:
    """None for a code page."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    sample = data[:_SAMPLE_BYTES]
    if sample.count(0) > len(sample) // 4:
        return "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"
    return "utf-8" if _as_utf8(data) is not None else None


def likely_code_page(data: bytes) -> str:
    """For text that is not all UTF-8. It is "utf-8" all the same if a stray byte is to blame."""
    lines = [line for line in data.split(b"\n") if not line.isascii()]
    others = b"\n".join(line for line in lines if _as_utf8(line) is None)
    code_page = _best_reading(list(dict.fromkeys(_WORD.findall(others)))[:_MOST_WORDS])
    valid = "".join(filter(None, map(_as_utf8, lines)))
    if set(_FOREIGN.findall(valid)) <= set(others.decode(code_page, "ignore")):
        return code_page
    # UTF-8 with a stray byte must fail at that byte, or every other accent would be garbled.
    text = data.decode("utf-8", "replace")
    return "utf-8" if len(_FOREIGN.findall(text)) >= 3 * text.count("\ufffd") - 1 else code_page


def decoded(data: bytes, encoding: str) -> str:
    """A file in a code page may have had rows appended in UTF-8, with the names that it holds."""
    if codecs.lookup(encoding).name.startswith("utf") or _as_utf8(data) is not None:
        return data.decode(encoding)
    lines = [(line, _as_utf8(line)) for line in data.split(b"\n")]
    known = set(b"".join(line for line, text in lines if text is None).decode(encoding, "ignore"))
    known.add("\ufeff")
    recoded = (
        text.replace("\ufeff", "").encode(encoding)
        if text and not text.isascii() and known.issuperset(_FOREIGN.findall(text))
        else line
        for line, text in lines
    )
    return b"\n".join(recoded).decode(encoding)


def _as_utf8(data: bytes) -> str | None:
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return None


def _best_reading(words: list[bytes]) -> str:
    # Statistics mislead on a few accents in short names, so those are taken for western ones.
    foreign = sum(byte > 0x7F for word in words for byte in word)
    western = b" ".join(words).decode("cp1252", "replace")
    has_runs = re.search(r"[^\0-\x7f]{3}|[ƒ‚ˆ‰\ufffd]", western)
    if not has_runs and 2 * foreign <= len(western):
        return "cp1252"
    text = b" ".join(words)
    wide = re.findall(rb"[\x80-\xff].?", text)
    for encoding, everyday in _EVERYDAY.items():
        count = sum(re.fullmatch(everyday, character) is not None for character in wide)
        if count >= _NEARLY_ALL * len(wide) and "\ufffd" not in text.decode(encoding, "replace"):
            return encoding
    from charset_normalizer import from_bytes

    text = b" ".join([text] * (1 + 512 // len(text)))[:_SAMPLE_BYTES].rpartition(b" ")[0] or text
    guess = from_bytes(text, cp_isolation=[*_ALPHABETS, *_EVERYDAY]).best()
    return guess.encoding if guess else "cp1252"
