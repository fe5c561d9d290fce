"""Tell the user when a file's name does not give its C header a prefix of its own."""

import unicodedata
import warnings
from pathlib import Path

from sb3_sgmm.export._c_header import c_prefix

_SIGNATURE = b"exported by sb3-sgmm"


def warn_of_shared_prefix(path: Path) -> None:
    """Warn if a policy in the same folder has the header's prefix, or if the prefix loses some of the name."""
    prefix = c_prefix(path.stem)
    rivals = [other for other in path.parent.glob("*.[hH]") if c_prefix(other.stem).upper() == prefix.upper()]
    rivals = [other for other in rivals if _is_another_policy(other, path)]
    if rivals:
        cause = f"'{path.name}' gets the C prefix '{prefix}', which clashes with that of '{rivals[0].name}'."
    elif any(_is_lost(character) for character in unicodedata.normalize("NFKD", path.stem)):
        cause = f"C names take only Latin letters and digits, so '{path.name}' gets the prefix '{prefix}', as other names may."
    else:
        return
    advice = "Two policies with one prefix cannot be included together. Give each file a Latin name of its own."
    warnings.warn(f"{cause} {advice}", stacklevel=4)


def _is_lost(character: str) -> bool:
    """Whether it is a letter, a digit or a symbol that a prefix leaves out."""
    return not character.isascii() and unicodedata.category(character)[0] in "LNS"


def _is_another_policy(other: Path, path: Path) -> bool:
    try:
        if path.exists() and other.samefile(path):
            return False
        with other.open("rb") as file:
            return _SIGNATURE in file.readline(200)
    except OSError:
        return False
