"""The chapters of one case's report."""

from collections.abc import Sequence

import numpy as np
from matplotlib.colors import ListedColormap

from napari_cfm.base.geometry import Window
from napari_cfm.cohort.training import verdict
from napari_cfm.heatmaps.colours import colour_table
from napari_cfm.models.model import Model, beats_chance
from napari_cfm.quadrats.display import statistics_text
from napari_cfm.renderings import composites
from napari_cfm.renderings.pictures import Rendering, heatmap_rendering, papers_comparison, section_rendering
from napari_cfm.report.cells import cell_blocks, headline_blocks, ki67_blocks, region_blocks, score_blocks
from napari_cfm.report.document import Block, Chapter, Illustration, ReportTable, Text
from napari_cfm.report.figures import FigurePanel, pictures_figure
from napari_cfm.report.findings import Findings
from napari_cfm.report.quadrat_figures import quadrat_rows, quadrats_on, sensitivity_figure
from napari_cfm.report.spot_figures import agreement_figure
from napari_cfm.sections.saved import ROLES
from napari_cfm.sections.section import Section
from napari_cfm.sections.signals import usual_marker
from napari_cfm.slides.options import MODALITY_NAMES
from napari_cfm.stains.separation import Stains
from napari_cfm.tissue.finding import tissue_of

_PICTURE_PX = 1000
_PICTURES_A_FIGURE = 6
_SCALES = {"paper": "each tile at full range", "lrp": "the relevance of single pixels (LRP)"}
_MODEL_KINDS = {"tile": "Tile classifier", "cell": "Cell classifier", "molecular": "Marker model"}


def picture_of(rendering: Rendering, mpp: float | None, side_px: int = _PICTURE_PX) -> FigurePanel:
    key = rendering.evidence_colours and ListedColormap(colour_table(rendering.evidence_colours))
    legend = {name: np.divide(colour, 255) for name, colour in rendering.legend.items()}
    return FigurePanel(rendering.title, rendering.overview(side_px), rendering.shape, mpp, key, legend)


def _illustration(name: str, found: Findings, renderings: Sequence[Rendering], caption: str) -> Illustration:
    pictures = [picture_of(each, found.slide.mpp) for each in renderings]
    return Illustration(name, pictures_figure(pictures, at_least=2), caption)


def case_chapters(found: Findings, command: str = "") -> list[Chapter]:
    found.slide.build_overview()
    return [
        Chapter("Summary", _summary(found)),
        Chapter("Images and heatmaps", _images(found)),
        Chapter("Computational fluorescence", _fluorescence(found)),
        Chapter("IHC", _sections(found)),
        Chapter("Cells", cell_blocks(found)),
        Chapter("Scores", score_blocks(found)),
        Chapter("Regions", region_blocks(found)),
        Chapter("Ki67", ki67_blocks(found)),
        Chapter("Co-localisation", _quadrats(found)),
        Chapter("Check against a measurement", _check(found)),
        Chapter("Models", model_blocks(found.models)),
        Chapter("Settings", [_settings(found), *command_blocks(command)]),
    ]


def _summary(found: Findings) -> list[Block]:
    slide = found.slide
    size = f"{slide.mpp:.3g} µm per pixel" if slide.mpp else "pixel size unknown"
    patient = f"Patient {found.image.record.patient}. " if found.image.record.patient else ""
    pixels = f"{slide.shape[1]:,} × {slide.shape[0]:,} pixels"
    about = f"{patient}{slide.name}: {MODALITY_NAMES[slide.modality]}, {pixels}, {size}."
    verdicts = [
        *(
            f"{target}: score {score:+.2f}. {judgement.sentence}"
            for target, (score, judgement) in found.scores.items()
        ),
        *(f"{each.title}: {each.sentence}" for each in found.comparisons),
        *([found.check.sentence] if found.check else []),
        *([found.ki67.sentence] if found.ki67 else []),
    ]
    return [
        Text(about),
        Text(tissue_of(slide).sentence),
        *headline_blocks(found.whole),
        *chance_warnings(found.models),
        *(Text(verdict, "verdict") for verdict in verdicts),
        *(Text(warning, "warning") for warning in found.warnings),
    ]


def _images(found: Findings) -> list[Block]:
    shown = papers_comparison(found.slide, found.heatmaps, found.marker, found.ihc, found.colours)
    caption = (
        "A heatmap shows, on the grey image, how much each place speaks for or against its class or marker. "
        "Glass, and parts that were not analysed, are neutral."
        if found.heatmaps
        else ""
    )
    others = [
        name for name in found.heatmaps if name not in ("cancer", "epithelial", "lymphocyte", found.marker)
    ]
    shown += [heatmap_rendering(found.slide, found.heatmaps[name], found.colours(name)) for name in others]
    return [
        _illustration("heatmaps", found, shown[start : start + _PICTURES_A_FIGURE], "" if start else caption)
        for start in range(0, len(shown), _PICTURES_A_FIGURE)
    ]


def _fluorescence(found: Findings) -> list[Block]:
    ihc = None if found.ihc is None or found.ihc.alignment.failed else found.ihc
    shown = composites.fluorescence_pair(
        found.heatmaps, found.marker, ihc, found.cytokeratin, found.slide.mpp
    )
    markers = [each for name, each in found.heatmaps.items() if usual_marker([name])]
    if len(markers) > 1:
        shown.append(composites.marker_channels(markers[: len(composites.CHANNEL_COLOURS)]))
    caption = "Computed colours, not a fluorescence image. Where channels overlap, their light adds up."
    return [_illustration("fluorescence", found, shown, caption)] if shown else []


def _named_sections(found: Findings) -> dict[str, Section]:
    sections = zip(ROLES.values(), (found.ihc, found.cytokeratin), strict=True)
    return {name: section for name, section in sections if section is not None}


def _sections(found: Findings) -> list[Block]:
    blocks: list[Block] = []
    for name, section in _named_sections(found).items():
        sentence = f"{section.slide.name}. {section.alignment.sentence(found.slide.mpp)}"
        looks = [section_rendering(section, look, name) for look in ("haematoxylin", "dab", "positive")]
        blocks += [
            Text(sentence, "plain" if section.alignment.quality == "good" else "warning"),
            _illustration(f"{name} stains", found, looks, ""),
        ]
    return blocks


def _quadrats(found: Findings) -> list[Block]:
    if not found.comparisons:
        return []
    slide, comparisons = found.slide, found.comparisons
    backgrounds = {"IHC": section_rendering(found.ihc).overview(_PICTURE_PX)} if found.ihc else {}
    plain = slide.thumbnail(_PICTURE_PX)[0]
    pictures = [
        quadrats_on(backgrounds.get(each.title, plain), slide.shape, each, slide.mpp) for each in comparisons
    ]
    for picture, each in zip(pictures, comparisons, strict=True):
        if each.title in backgrounds:
            picture.pixels[backgrounds[each.title][..., 3] == 0] = 255
    caption = f"Quadrats of {_length(comparisons[0].result.side_px, slide.mpp)}, {found.quadrat_area}."
    blocks: list[Block] = [Illustration("quadrats", pictures_figure(pictures), caption)]
    for each in comparisons:
        (first, second), table = each.result.names, each.result.table
        rows = [[first, *table[0]], [f"no {first}", *table[1]]]
        blocks.append(
            ReportTable(f"{each.title} table", ["Quadrats with", second, f"no {second}"], rows, each.title)
        )
    texts = [statistics_text(each.result) for each in comparisons]
    figures = [[name, *(text.get(name, "–") for text in texts)] for name in max(texts, key=len)]
    explanation = (
        "The verdict rests on the shift p: how often sliding one map over the other gives as much. "
        "The chi-squared p takes neighbouring quadrats to be independent, and is usually too small. "
        "The ratio is the quadrats with both, divided by those with only one."
    )
    blocks += [
        ReportTable(
            "quadrat tests",
            ["", *(each.title for each in comparisons)],
            figures,
            full=quadrat_rows(comparisons),
        ),
        Text(explanation, "note"),
    ]
    if any(each.by_side_px for each in comparisons):
        caption = "At other settings than those above (grey). Below the dashed line is significant."
        blocks.append(
            Illustration("sensitivity", sensitivity_figure(comparisons, slide.mpp), caption, is_tissue=False)
        )
    return blocks


def _length(length_px: float, mpp: float | None) -> str:
    return f"{length_px * mpp:,.0f} µm ({length_px:,.6g} px)" if mpp else f"{length_px:,.6g} px"


def _check(found: Findings) -> list[Block]:
    if (check := found.check) is None:
        return []
    return [
        Text(check.sentence),
        *(Text(note, "note") for note in check.notes if note not in found.warnings),
        ReportTable(
            "check", ["Against the measurement", "Result"], check.rows(), is_numeric=False, is_numbered=False
        ),
        Illustration("check", agreement_figure(check), is_tissue=False, is_numbered=False),
    ]


def chance_warnings(models: Sequence[Model]) -> list[Block]:
    doubtful = [model for model in models if model.card.kind == "molecular" and not beats_chance(model)]
    return [Text(verdict(model), "warning") for model in doubtful]


def model_blocks(models: Sequence[Model]) -> list[Block]:
    """Each model's provenance and accuracy."""
    blocks: list[Block] = []
    for model in models:
        card = model.card
        accuracy = [
            [
                f"Accuracy: {name}",
                str(card.validation.get(name, card.details.get("figures", "not validated"))),
            ]
            for name in card.targets
        ]
        rows = [
            ["Method", f"{card.method}, for {MODALITY_NAMES[card.modality]} at {card.mpp:g} µm per pixel"],
            ["Trained on", str(card.trained_on)],
            *([["Credit", card.trained_on.credit]] if card.trained_on.credit else []),
            *accuracy,
            *([["Meaning", verdict(model)]] if card.kind == "molecular" else []),
            ["Made", f"{card.created[:10]}, with {card.software}"],
            ["Identity", model.identity],
            *(
                ["Note", note]
                for note in card.notes
                if card.kind != "molecular" or note not in (verdict(model), card.details.get("figures"))
            ),
        ]
        blocks.append(
            ReportTable("model", [_MODEL_KINDS[card.kind], ", ".join(card.targets)], rows, is_numeric=False)
        )
    return blocks


def command_blocks(command: str) -> list[Block]:
    return [Text("To repeat it, with the files in one folder:"), Text(command, "code")] if command else []


def _stains_text(stains: Stains) -> str:
    vectors = {"haematoxylin": stains.haematoxylin, "DAB": stains.dab, "glass": stains.white}
    return "; ".join(
        f"{name} {', '.join(f'{part:g}' for part in vector)}" for name, vector in vectors.items()
    )


def _corners_text(polygons: Sequence[np.ndarray]) -> str:
    return " | ".join(" ".join(f"{x:.0f},{y:.0f}" for y, x in polygon) for polygon in polygons)


def _settings(found: Findings) -> ReportTable:
    slide = found.slide
    options = slide.options.model_dump(exclude_defaults=True) | {"mpp": slide.mpp or "unknown"}
    if "tissue_edits" in options:
        options["tissue_edits"] = len(slide.options.tissue_edits)
    rows = [["Image", f"{slide.name}; " + ", ".join(f"{name} {value}" for name, value in options.items())]]
    for name, heatmap in found.heatmaps.items():
        top, left, *_ = extent = heatmap.extent
        part = f"x {left}, y {top}, {extent.shape[1]} × {extent.shape[0]} px"
        area = "the whole image" if extent == Window.whole(slide.shape) else part
        scale = _SCALES.get(heatmap.view, "the model's scale")
        rows.append(
            [f"Heatmap: {name}", f"model {heatmap.model_identity[:12] or 'unknown'}; {area}; {scale}"]
        )
    for name, section in _named_sections(found).items():
        transform, pairs = section.alignment.transform, section.alignment.landmarks
        pose = (
            f"{'affine' if transform.is_affine else 'non-rigid'}; turned {transform.angle_degrees:.1f}°"
            f"{', flipped' if transform.is_flipped else ''}; scale {transform.scale:.3f}"
        )
        rows += [
            [f"{name}: alignment", "failed" if section.alignment.failed else pose],
            *([[f"{name}: landmarks (x,y)", _corners_text(list(pairs))]] if len(pairs) else []),
            [f"{name}: stains", _stains_text(section.stains)],
            [f"{name}: DAB threshold", f"{section.threshold:g}"],
        ]
    for each in found.comparisons:
        maps = zip(each.result.names, each.result.thresholds, each.result.shares, strict=True)
        rules = "; ".join(
            f"{name} above {limit:g} in over {share:.1%} of a quadrat" for name, limit, share in maps
        )
        rows.append(
            [
                f"Quadrats: {each.title}",
                f"{_length(each.result.side_px, slide.mpp)}, {found.quadrat_area}; {rules}",
            ]
        )
    if found.ki67 is not None:
        rule = f"DAB above {found.ki67.threshold:g}; nuclei of {found.ki67.diameter_px:.1f} px"
        rows.append(["Ki67", f"{rule}; {_stains_text(found.ki67.measured.staining.stains)}"])
    if len(found.quadrat_region):
        rows.append(["Quadrats: region (x,y)", _corners_text(found.quadrat_region)])
    return ReportTable("settings", ["Setting", "Value"], rows, is_numeric=False)
