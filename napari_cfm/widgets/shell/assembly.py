"""A viewer's controllers, each made once and given the others that it needs."""

from __future__ import annotations

from typing import TYPE_CHECKING

from napari_cfm.widgets.common.pointer import Pointer
from napari_cfm.widgets.common.session import Session, session_for
from napari_cfm.widgets.controllers.adding import Adder
from napari_cfm.widgets.controllers.analysis import Analyser
from napari_cfm.widgets.controllers.close_maps import CloseMaps
from napari_cfm.widgets.controllers.heatmap_layers import HeatmapLayers
from napari_cfm.widgets.controllers.image_layers import ImageLayers
from napari_cfm.widgets.controllers.marking import Marking
from napari_cfm.widgets.controllers.opener import Opener
from napari_cfm.widgets.controllers.outlines import Outlines
from napari_cfm.widgets.controllers.regions import Regions
from napari_cfm.widgets.controllers.results import Results
from napari_cfm.widgets.controllers.rows import ProjectRows
from napari_cfm.widgets.controllers.sections import Sections
from napari_cfm.widgets.controllers.spots import OpenSpots
from napari_cfm.widgets.controllers.views import Views
from napari_cfm.widgets.controllers.workspace import Workspace

if TYPE_CHECKING:
    from napari.components import ViewerModel

_assembled: dict[Session, Controllers] = {}


class Controllers:
    def __init__(self, session: Session) -> None:
        self.session, self.pointer, self.images = session, Pointer(session), ImageLayers(session)
        self.heatmaps = HeatmapLayers(session, self.images)
        self.opener = Opener(session, self.heatmaps)
        self.workspace = Workspace(session, self.opener)
        self.adder = Adder(self.workspace, self.opener)
        self.results = Results(self.workspace, self.heatmaps)
        self.regions = Regions(self.workspace, self.pointer)
        self.marking = Marking(self.results, self.pointer)
        self.analyser = Analyser(self.results, self.regions, self.heatmaps)
        self.outlines = Outlines(self.results, self.analyser)
        self.close_maps = CloseMaps(self.results, self.heatmaps)
        self.rows = ProjectRows(self.results)
        self.sections = Sections(self.results)
        self.views = Views(session, self.sections, self.heatmaps)
        self.spots = OpenSpots(self.workspace)


def controllers_of(viewer: ViewerModel) -> Controllers:
    if (session := session_for(viewer)) not in _assembled:
        _assembled[session] = Controllers(session)
        session.closing.connect(lambda: _assembled.pop(session), priority=-100)
    return _assembled[session]
