"""What the open image is: its stain, channels and planes."""

from __future__ import annotations

from functools import partial
from typing import Any

from napari_cfm.slides.options import NO_CHANNEL
from napari_cfm.slides.slide import Slide
from napari_cfm.widgets.common.forms import Dropdown, Form
from napari_cfm.widgets.common.parts import Button, Label, Pane, column, row
from napari_cfm.widgets.common.session import Session
from napari_cfm.widgets.controllers.image_layers import ImageLayers
from napari_cfm.widgets.controllers.opener import Opener
from napari_cfm.widgets.images.state import ImageState


class AboutImage(Pane):
    def __init__(self, session: Session, opener: Opener, layers: ImageLayers) -> None:
        super().__init__()
        self._session, self._opener, self._layers, self.state = session, opener, layers, ImageState()
        self.layer = Dropdown()
        use = Button("Use this layer", lambda: opener.use_layer(session.viewer.layers[self.layer.value]))
        self._layer_row = row(self.layer, use)
        self.facts, self.remarks, self.form = Label(tone="hint"), Label(tone="caveat"), Form(self.state)
        self._redraw = Button("Show the image again", layers.draw)
        column(self._layer_row, self.facts, self.form, self.remarks, self._redraw, on=self)
        self.form.edited.connect(lambda name, _: session.attempt(partial(self._change, name)))
        self.follow(session.slide_changed, opener.busy_changed, layers.changed)
        events = session.viewer.layers.events
        for event in (events.inserted, events.removed, events.renamed):
            event.connect(self._refresh_layers)

    def _change(self, name: str) -> None:
        state = self.state
        if name == "scene":  # another scene may have other channels, fewer planes and another pixel size
            afresh = dict.fromkeys(
                ("mpp", "nuclear_channel", "cytoplasm_channel", "time", "plane", "tissue_edits")
            )
            self._opener.change(scene=state.scene, **afresh)
        elif name in ("projection", "plane"):
            is_one = state.projection == "one"
            self._opener.change(
                **{"plane": state.plane - 1} if is_one else {"plane": None, "projection": state.projection}
            )
        else:
            self._opener.change(**{name: state.time - 1 if name == "time" else getattr(state, name)})

    def _refresh_layers(self) -> None:
        usable = [layer for layer in self._opener.usable_layers() if layer is not self._session.anchor]
        self.layer.offer({layer.name: layer.name for layer in usable})
        self._layer_row.setVisible(bool(usable))
        self._redraw.setVisible(self._session.slide is not None and not self._layers.is_drawn)

    def refresh(self) -> None:
        slide = self._session.slide
        self._refresh_layers()
        self.form.setVisible(slide is not None)
        self.facts.say(_facts(slide) if slide else "")
        self.remarks.say(" ".join(slide.notes) if slide else "")
        if slide is not None and not self._opener.busy:
            self._show_settings(slide)

    def _show_settings(self, slide: Slide) -> None:
        layout, options = slide.layout, slide.options
        channels: dict[str, Any] = {name: index for index, name in enumerate(slide.channels)}
        self.form.offer("nuclear_channel", channels)
        self.form.offer("cytoplasm_channel", channels | {"(none)": NO_CHANNEL})
        self.form.offer("scene", {f"{at + 1}  {name}".strip(): at for at, name in enumerate(layout.scenes)})
        for name, count in (("time", layout.time_count), ("plane", layout.plane_count)):
            with self.form[name].changed.blocked():
                self.form[name].max = count
            self.form[name].tooltip = f"There are {count}."
        has_planes, is_one_plane = layout.plane_count > 1, options.plane is not None
        self.state.update(
            modality=slide.modality,
            scene=layout.scene,
            time=options.time + 1,
            nuclear_channel=slide.nuclear_channel or 0,
            cytoplasm_channel=NO_CHANNEL if slide.cytoplasm_channel is None else slide.cytoplasm_channel,
            projection="one" if is_one_plane else options.projection,
            plane=1 + (layout.plane_count // 2 if options.plane is None else options.plane),
        )
        self.form.show_fields(
            nuclear_channel=slide.is_fluorescence,
            cytoplasm_channel=slide.is_fluorescence,
            scene=len(layout.scenes) > 1,
            time=layout.time_count > 1,
            projection=has_planes,
            plane=has_planes and is_one_plane,
        )


def _facts(slide: Slide) -> str:
    rows, columns = slide.shape
    parts = [f"The open image has {columns:,} × {rows:,} pixels"]
    if slide.mpp:
        size, unit = (slide.mpp / 1000, "mm") if max(slide.shape) * slide.mpp >= 1000 else (slide.mpp, "µm")
        parts.append(f"{columns * size:.3g} × {rows * size:.3g} {unit}")
    return ", ".join([*parts, "napari layer" if slide.path is None else slide.layout.format])
