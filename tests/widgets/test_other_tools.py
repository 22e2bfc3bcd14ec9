"""What the window asks and says about other programs' files."""

from napari_cfm.results.records import ImageRecord
from napari_cfm.slides.open import open_slide
from tests.spots.synthetic import write_section
from tests.spots.test_other_tools import two_sections
from tests.widgets.synthetic import comparing, said


def test_the_section_is_asked_for_once_and_kept(panel, session, user, tmp_path, answers):
    def open_spots(section):
        answers.extend([path, section])
        user.press(comparing(panel, "markers"), "Open spots")
        user.wait(session)
        return ImageRecord.of(session.project, session.project.images[0].id).spots_state

    path, spots = two_sections(tmp_path / "a.h5ad", "sample"), panel.parts.spots
    session.show_slide(open_slide(write_section(tmp_path, 0)[0]))
    open_spots(None)
    assert spots.spots is None
    assert open_spots("A") != open_spots("B")  # so that a check goes out of date
    session.show_slide(open_slide(write_section(tmp_path, 1)[0]))
    panel.parts.workspace.go_to(session.project.images[0].id)
    user.wait(session)
    assert "spots of B" in spots.spots.notes[0] and not answers


def test_a_folders_other_files_are_listed(panel, session, user, tmp_path):
    write_section(tmp_path, 0)
    (tmp_path / "b.isyntax").touch()
    panel.parts.adder.add_collection(tmp_path)
    user.wait(session)
    assert len(session.project.images) == 1
    assert all(words in said(panel) for words in ("b.isyntax", "isyntax2raw", "spots0.csv"))
