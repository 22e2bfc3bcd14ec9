"""`napari-cfm info`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from napari_cfm.cli.common import AsJson, note, print_json
from napari_cfm.cli.image_options import ImageOptions, with_image_options


@with_image_options
def info(
    image: Annotated[Path, typer.Argument(help="An image or a whole slide.")],
    as_json: AsJson = False,
    *,
    image_options: ImageOptions,
) -> None:
    """Show an image's size, pixel size, channels and levels."""
    from napari_cfm.slides.open import open_slide
    from napari_cfm.slides.options import MODALITY_NAMES

    slide = open_slide(image, **image_options)
    layout = slide.layout
    chosen = {"nuclear_channel": slide.nuclear_channel, "cytoplasm_channel": slide.cytoplasm_channel}
    facts: dict[str, Any] = {
        "width": slide.shape[1],
        "height": slide.shape[0],
        "mpp": slide.mpp,
        "channels": slide.channels,
        "levels": len(layout.level_shapes),
        "format": layout.format,
        "modality": slide.modality,
        **{role: None if index is None else slide.channels[index] for role, index in chosen.items()},
        "scenes": len(layout.scenes),
        "time_points": layout.time_count,
        "planes": layout.plane_count,
        "scan_origin": {"x": slide.scan_origin[1], "y": slide.scan_origin[0]},
    }
    for remark in slide.notes:
        note(f"{slide.name}: {remark}")
    if as_json:
        print_json(facts)
        return
    lines = {
        "Format": layout.format,
        "Size": f"{slide.shape[1]:,} x {slide.shape[0]:,} pixels",
        "Pixel size": f"{slide.mpp:.4g} µm" if slide.mpp else "unknown; give it with --mpp",
        "Stain": MODALITY_NAMES[slide.modality]
        + ("" if slide.options.modality else " (assumed; see --modality)"),
        "Channels": ", ".join(slide.channels),
        "Nuclei": facts["nuclear_channel"],
        "Cytoplasm": facts["cytoplasm_channel"],
        "Levels": facts["levels"],
        "Scenes": len(layout.scenes) > 1 and f"{len(layout.scenes)}; this is number {layout.scene + 1}",
        "Time points": layout.time_count > 1 and layout.time_count,
        "Planes": layout.plane_count > 1 and layout.plane_count,
    }
    typer.echo("\n".join(f"{label + ':':13}{value}" for label, value in lines.items() if value))
