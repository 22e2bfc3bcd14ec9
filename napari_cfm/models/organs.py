"""Organs by name. Commands take any name; the window offers these."""

import re

ORGANS = (
    "bladder", "brain", "breast", "colon", "endometrium", "head-and-neck", "kidney", "liver", "lung",
    "lymph-node", "ovary", "pancreas", "prostate", "skin", "stomach", "thyroid",
)  # fmt: skip
ORGAN_CHOICES = (
    {"(not given)": ""}
    | {name.replace("-", " ").capitalize(): name for name in ORGANS}
    | {"Another organ": "other"}
)
IN_ORGANS_PACKAGE = ("bladder", "endometrium", "head-and-neck", "kidney", "prostate", "stomach")
ORGANS_PACKAGE = "the package napari-cfm-organs, which the README shows how to install"
_SYNONYMS = {
    "colon": "colorectal|colorectum|rectum|large-bowel|large-intestine",
    "bladder": "urinary-bladder",
    "endometrium": "endometrial",
    "head-and-neck": "head-neck",
    "kidney": "renal",
    "stomach": "gastric",
    "breast": "mamma|mammary",
}


def organ_named(text: str) -> str:
    """In one spelling, such as "head-and-neck" for "Head & Neck"."""
    name = "-".join(re.findall(r"[^\W_]+", text.casefold().replace("&", " and "))) or text.strip()
    return next((organ for organ, others in _SYNONYMS.items() if name in others.split("|")), name)
