import pytest

from napari_cfm.cli.main import COMMANDS


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(cli, command):
    result = cli(command, "--help")
    assert result.code == 0 and f"napari-cfm {command}" in result.stdout


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["heatmaps"], 1, "Did you mean `napari-cfm heatmap`?"),
        (["anlyse", "slides", "--out", "x.csv"], 1, "Did you mean `napari-cfm analyse`?"),
        (["absent.svs"], 1, "absent.svs: there is no such file"),
        (["--mpp", "-1"], 1, "not a pixel size"),
        (["cells", "a.png"], 2, "napari-cfm cells --help"),
    ],
)
def test_mistakes_get_one_line(cli, arguments, code, words):
    result = cli(*arguments)
    assert (result.code, result.stdout) == (code, "")
    assert words in result.stderr and result.stderr.count("\n") == 1


def test_without_a_display_the_viewer_names_the_way_out(cli, monkeypatch):
    monkeypatch.setattr("sys.platform", "linux")
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    assert "napari-cfm demo" in cli().stderr
