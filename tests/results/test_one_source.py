import pytest

from napari_cfm.results.study import create_project, open_project
from tests.results.edits import Editor, assert_one_source, fill, make_files


@pytest.mark.parametrize("seed", range(4))
def test_after_any_edits_every_reading_of_a_project_agrees(tmp_path, seed):
    make_files(tmp_path)
    study = create_project(tmp_path / "project")
    fill(study, tmp_path)
    study.table()
    editor = Editor(study, tmp_path, seed)
    for step in range(12):
        print(editor.edit())
        if editor.random.random() < 0.25:
            study.close()
            editor.study = study = open_project(tmp_path / "project")
        assert_one_source(study, tmp_path, with_reports=step % 4 == 3)
    study.close()
