"""Finding a text file's encoding, and converting its bytes to UTF-8."""

import codecs
import re

from pmc_markov.core.errors import DataError, DataWarning, warn

_MARKED = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark begins it
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAMPLE_BYTES, _CHUNK = 200_000, 2**20
_WESTERN = "cp1252"
_PAGES = [f"cp{page}" for page in (874, 932, 949, 950, 1250, 1251, *range(1253, 1258))]
_PAGES += ["gb18030", "euc_jp", "koi8_r", "iso8859_2", "mac_roman", "cp850"]
# Read as Western text, another code page shows runs of accents, or signs within words.
_NOT_WESTERN = re.compile(
    r"[\x80-\xff]{3}|[\ufffd]|[£¥³¹¼¾¿¯±¶º][a-z]{2}|[a-z][¹¼¾¿¯±¶][a-z]|[a-z][³Ÿ]|[a-z][A-Z]?þ"
)
# Another code page may also show Western letters where no Western language would put them.
_UNUSUAL = re.compile(
    r"[ðþýìòÿœ]|(?<![qgo])ù|(?<![aeiouáéíóú])ñ|ñ(?![aeiouáéíóú])|[aeiouí]ø|ø[aeiouáí]|[iaeo]æ"
    r"|\bè[aeiou]|è[aeiouí]|ê(?![tmnlpvs]|ch|\b)|êst|ã(?![oe]|\b)|õ(?!e)|û\b|(?<![aeou])ï"
    r"|[a-z][\u201a-\u2026\u02c6\u2030\u0192][a-z]",
    re.IGNORECASE,
)


def _is_utf8(content: bytes) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for first in range(0, 0 if content.isascii() else len(content), _CHUNK):
            decoder.decode(content[first : first + _CHUNK], final=first + _CHUNK >= len(content))
    except UnicodeDecodeError:
        return False
    return True


def _code_page(content: bytes) -> str:
    """Guess the encoding of bytes that are not UTF-8, and warn if the guess is uncertain.

    The Western code page is assumed unless the file's words look wrong in it. Only then is a
    detector asked, because it would misjudge a file that has just a few accents.
    """
    fields = re.finditer(rb"[A-Za-z]{0,20}[\x80-\xff][A-Za-z\x80-\xff]*", content[: 20 * _CHUNK])
    sample = b" ".join(dict.fromkeys(field[0] for field in fields))[:_SAMPLE_BYTES]
    western, found = sample.decode(_WESTERN, "replace"), _WESTERN
    if _NOT_WESTERN.search(western):
        import charset_normalizer

        best = charset_normalizer.from_bytes(sample, cp_isolation=[_WESTERN, *_PAGES]).best()
        best = best or charset_normalizer.from_bytes(content).best()
        if best is None:
            raise DataError("Its encoding is not known. Give encoding=, or save it as UTF-8.")
        found = best.encoding
    if suspect := _NOT_WESTERN.search(western) or _UNUSUAL.search(western):
        word = sample[sample.rfind(b" ", 0, suspect.start()) + 1 :].split()[0][:40]
        warn(
            f"The file's encoding was guessed to be {found}, which gives "
            f"{word.decode(found, 'replace')!r}. If that is wrong, use pmm.read_table(path, "
            "encoding=...), such as 'cp1250' for Central Europe or 'cp1254' for Turkey.",
            DataWarning,
        )
    return found


def _encoding(content: bytes) -> str:
    """Return a file's encoding, judged by its byte-order mark, its zero bytes or its words."""
    for mark, encoding in _MARKED.items():
        if content.startswith(mark):
            return encoding
    sample = content[:_SAMPLE_BYTES]
    if sample.count(0) > len(sample) / 4:  # UTF-16 pairs each Latin letter with a zero
        return "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"
    return "utf-8" if _is_utf8(content) else _code_page(content)


def as_utf8(content: bytes, encoding: str | None) -> bytes:
    """Return a file's bytes as UTF-8, with no byte-order mark and with Unix line endings.

    The file's `encoding` is detected if it is None.
    """
    if (found := encoding or _encoding(content)) != "utf-8" or encoding:
        content = content.decode(found).encode()
    while content.startswith(codecs.BOM_UTF8):
        content = content.removeprefix(codecs.BOM_UTF8)
    if b"\x00" in content:
        raise DataError("It has zero bytes, so it is damaged, or is not a table that we can read.")
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content.rstrip(b"\x1a")
