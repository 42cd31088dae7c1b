"""Guesses the legacy code page of text that is not UTF-8."""

import re

import chardet

# What Windows, Excel and old Macs save in. Rarer ones would only make the guess worse.
_LATIN = ["cp1252", "cp1250", "cp1254", "cp1257", "cp850", "mac-roman"]
_OTHER = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "koi8-r"]
_OTHER += ["cp932", "cp949", "gb18030", "big5", "euc-jp"]
# Accented letters on a Mac or under DOS; in cp1252, signs that never follow a small letter.
_NOT_WINDOWS = re.compile(rb"[a-z][\x81-\x83\x86-\x90\x9d\x9f]")


def guess_code_page(evidence: bytes) -> str:
    """chardet needs more than a few words to be sure, so it is given the odds beforehand."""
    runs = list(map(len, re.findall(rb"[\x80-\xff]+", evidence)))
    is_latin = sum(run for run in runs if run > 2) < sum(runs) / 3  # accents come singly
    pages = _LATIN if is_latin else [*_OTHER, *_LATIN[:2]]
    found = chardet.detect_all(evidence, ignore_threshold=True, include_encodings=pages)
    odds = {(guess["encoding"] or "Windows-1252"): guess["confidence"] for guess in found}
    if is_latin and "Windows-1252" in odds:  # by far the commonest
        western = odds["Windows-1252"]
        odds["Windows-1252"] = 0 if _NOT_WINDOWS.search(evidence) else 1.5 * western + 0.01
    return max(odds, key=odds.__getitem__)
