"""The paper's figure from real tissue: H&E, the predicted marker, the real IHC, and their Quadrat tables."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from napari_cfm.base.geometry import Window
from napari_cfm.base.table_writing import write_rows
from napari_cfm.quadrats.maps import heatmap_map, tissue_map
from napari_cfm.quadrats.quadrat import quadrat_test
from napari_cfm.renderings.pictures import heatmap_rendering
from napari_cfm.report.figures import FigurePanel, draw_picture, save_figure

QUADRAT_UM = 45
HEADER = "both", "only first", "only second", "neither", "ratio", "shift p", "verdict"


def quadrat_rows(slide, section, marker, cancer):
    """The paper's two tests, each with the cancer heatmap, and then the marker against its own stain."""
    maps = {"predicted": heatmap_map(marker), "cancer": heatmap_map(cancer), "DAB": section.dab_map()}
    rows = []
    for names in (("predicted", "DAB"), ("cancer", "predicted"), ("cancer", "DAB")):
        pair = (replace(maps[name], name=name) for name in names)
        found = quadrat_test(*pair, side_px=QUADRAT_UM / slide.mpp, mask=tissue_map(slide))
        figures = *np.ravel(found.table).tolist(), f"{found.ratio:.2f}", f"{found.p_shift:.2g}", found.verdict
        rows.append([", ".join(names), *figures])
    return rows


def save_paper_figure(examples, folder):
    """`examples` has, by title, a slide, its section, and the marker's and the cancer heatmap."""
    figure, table = Figure(figsize=(11, 5 * len(examples)), layout="constrained"), []
    for part, (title, own) in zip(figure.subfigures(len(examples)), examples.items(), strict=True):
        slide, section, marker, _ = own
        whole = Window.whole(slide.shape)
        pictures = {
            "H&E": slide.read_rgb(whole),
            "Predicted marker": heatmap_rendering(slide, marker, "paper").draw(whole, 1),
            "Real IHC, aligned": section.read(whole, 1)[0],
        }
        axes = part.subplot_mosaic([list(pictures), ["table"] * 3], height_ratios=(3.6, 1))
        for name, pixels in pictures.items():
            draw_picture(axes[name], FigurePanel(name, pixels, slide.shape, slide.mpp))
        rows = quadrat_rows(*own)
        axes["table"].axis("off")
        header = f"{QUADRAT_UM} µm quadrats", *HEADER
        axes["table"].table(rows, colLabels=header, cellLoc="center", bbox=(0, 0, 1, 1))
        part.suptitle(title)
        table += [[title.split(":")[0], *row] for row in rows]
    folder.mkdir(parents=True, exist_ok=True)
    save_figure(figure, folder / "markers.png")
    write_rows(folder / "quadrats.csv", ("core", "maps", *HEADER), table)
