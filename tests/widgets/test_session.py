from types import SimpleNamespace

import numpy as np
import pytest
from napari.layers import Image, Points

from napari_cfm.base.geometry import Window
from napari_cfm.widgets.common.session import session_for


def slide(mpp=0.25, shape=(200, 300)):
    return SimpleNamespace(mpp=mpp, shape=shape)


def test_a_coarse_layer_covers_the_image_exactly(session):
    session.show_slide(slide())
    image = session.add_layer(Image(np.zeros((200, 300))))
    coarse = session.add_layer(Image(np.zeros((10, 20))), downsample=4, origin=(8, 16))
    assert coarse.data_to_world((-0.5, -0.5)) == pytest.approx(image.data_to_world((7.5, 15.5)))
    assert coarse.data_to_world((9.5, 19.5)) == pytest.approx(image.data_to_world((47.5, 95.5)))


@pytest.mark.parametrize("rotate", [0, 30])
def test_layers_follow_a_users_layer_that_is_scaled_shifted_and_moved(session, rotate):
    anchor = session.viewer.add_image(np.zeros((200, 300)), scale=(2, 3), translate=(50, -9), rotate=rotate)
    session.show_slide(slide(), anchor=anchor)
    coarse = session.add_layer(Image(np.zeros((100, 150))), downsample=2)
    anchor.translate = (7, 7)
    assert coarse.data_to_world((3, 5)) == pytest.approx(anchor.data_to_world((6.5, 10.5)))
    assert session.to_image(anchor.data_to_world((6, 10))) == pytest.approx((6, 10))


def test_naparis_transform_tool_moves_only_the_users_own_layers(session):
    session.show_slide(slide())
    own = session.viewer.add_image(np.zeros((5, 5)))
    ours = session.add_layer(Image(np.zeros((200, 300))), select=True)
    own.mode = ours.mode = "transform"
    assert (own.mode, ours.mode) == ("transform", "pan_zoom")
    assert ours.mouse_pan and not session.viewer.help


def test_another_image_takes_the_old_layers_and_heatmaps_away(session):
    session.show_slide(slide())
    own = session.viewer.add_points()
    session.add_layer(Image(np.zeros((5, 5))))
    kept = session.add_layer(Points(), keep=True)
    session.set_heatmap(SimpleNamespace(target="cancer"))
    session.show_slide(slide(mpp=2.0))
    assert list(session.viewer.layers) == [own, kept]
    assert tuple(kept.scale) == (2, 2)
    assert not session.heatmaps


def test_a_new_layer_does_not_take_the_selection(session):
    marks = session.add_layer(Points(), select=True)
    session.add_layer(Image(np.zeros((5, 5))))
    assert session.viewer.layers.selection.active is marks


def test_the_view_and_real_clicks_agree_on_pixels(window_session, user):
    session = window_session
    session.show_slide(slide(shape=(2000, 3000)))
    session.add_layer(Image(np.zeros((2000, 3000), np.uint8)))
    user.wait(session)
    session.look_at((500, 900), span_px=100)
    seen = session.visible_window()
    assert min(seen.shape) == pytest.approx(100, abs=2)
    assert not seen.overlap(Window(500, 900, 501, 901)).is_empty
    clicks = []
    session.viewer.mouse_drag_callbacks.append(
        lambda _, event: clicks.append(session.to_image(event.position))
    )
    user.click_image(session, (480, 930))
    assert clicks[0] == pytest.approx((480, 930), abs=0.5)


def test_plugins_get_the_same_session_through_naparis_proxy(session):
    from napari.utils._proxies import PublicOnlyProxy

    assert session_for(PublicOnlyProxy(session.viewer)) is session
