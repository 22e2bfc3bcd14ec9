"""Classes of cells: the usual ones, their colours, and what other tools call them."""

import re
import unicodedata
from collections.abc import Iterable, Mapping

DEFAULT_COLOURS = {  # told apart with any colour vision, and from H&E's pink and purple
    "cancer": "#ff3b1f",
    "lymphocyte": "#00e5ff",
    "stroma": "#ffe600",
    "normal epithelium": "#00b060",
    "endothelium": "#2a52ff",
}
DEFAULT_CLASSES = tuple(DEFAULT_COLOURS)
UNCLASSIFIED = "unclassified"
EPITHELIAL = "epithelial"
"""Benign or malignant: in an organ where no model can tell which."""
"""The class of an imported point that has none. Such cells never train a model."""

_SPARE_COLOURS = ("#ff9500", "#ffffff", "#a6ff00", "#000000", "#ff00d4", "#8c5a2b", "#9fb8ff", "#00796b")

_SYNONYMS = {
    "cancer": "cancer|tumor|tumour|neoplastic|carcinoma|malignant",
    "lymphocyte": "lymphocyte|lymphocytic|til",
    "stroma": "stroma|stromal",
    "normal epithelium": "normal epithelium|normal epithelial|benign epithelium|non neoplastic epithelial",
    "endothelium": "endothelium|endothelial",
    UNCLASSIFIED: "|unclassified|unlabeled|unlabelled|none|null|nan|na|n a",
}
_LOOKALIKES = {  # probable, so only ever suggested to the user
    "normal epithelium": "normal|benign|healthy",
    "lymphocyte": "lymph|immune|inflammatory|cd3|cd8|cd20",
    "cancer": "tumo|cancer|carcinom|karzinom|neoplas|malignan",
    "stroma": "strom|connective|fibro|spindle",
    "endothelium": "endothel|vessel|vascular",
}
_BY_SYNONYM = {synonym: name for name, synonyms in _SYNONYMS.items() for synonym in synonyms.split("|")}


def tidy_name(name: str) -> str:
    visible = re.sub(r"[\x00-\x1f\ud800-\udfff]", " ", re.sub(r"[\u200b\ufeff]", "", name))
    return " ".join(unicodedata.normalize("NFC", visible).split())


def standard_class(name: str) -> str:
    """Our name for a class if `name` surely means it ("Tumour cells" is "cancer"); else `name`, trimmed."""
    name = tidy_name(name)
    words = unicodedata.normalize("NFKC", name).casefold().removesuffix(".")
    words = re.sub(r"[\s_/-]+", " ", words) if not name.endswith("-") else name
    words = re.sub(r" ?(cells?|nucleus|nuclei)$", "", words) or words
    return _BY_SYNONYM.get(words) or (len(words) > 3 and _BY_SYNONYM.get(words.removesuffix("s"))) or name


def is_usual_class(name: str) -> bool:
    return standard_class(name) in DEFAULT_COLOURS


def suggested_class(name: str, known: Iterable[str]) -> str | None:
    """Which of the `known` classes a foreign name probably means."""
    by_spelling = {each.casefold(): each for each in known}
    by_meaning = {standard_class(each): each for each in by_spelling.values()}
    if sure := by_spelling.get(tidy_name(name).casefold()) or by_meaning.get(standard_class(name)):
        return sure
    if re.search(r"\b(non|not|no)\b|^non|negative", name.casefold()):
        return None
    alike = (ours for ours, pattern in _LOOKALIKES.items() if re.search(pattern, name.casefold()))
    return by_meaning.get(next(alike, ""))


def colour_for(name: str, taken: Iterable[str] = ()) -> str:
    """A colour, as #rrggbb, for a new class."""
    taken = list(taken)
    usual = "#9e9e9e" if name == UNCLASSIFIED else DEFAULT_COLOURS.get(standard_class(name))
    if usual and usual not in taken:
        return usual
    return min(_SPARE_COLOURS, key=taken.count)


def colours_of_classes(names: Iterable[str], chosen: Mapping[str, str]) -> dict[str, str]:
    """A name has the `chosen` colour of the class that it means, or else a free one."""
    by_meaning, colours = (
        {"nucleus": "#00e676", EPITHELIAL: "#ff8c00", "fat": "#9e9e9e"}
        | {standard_class(name): each for name, each in chosen.items()},
        dict[str, str](),
    )
    for name in names:
        own = chosen.get(name) or by_meaning.get(standard_class(name)) or colours.get(name)
        colours[name] = own or colour_for(name, [*chosen.values(), *colours.values()])
    return colours
