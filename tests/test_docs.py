import re
import tomllib
from pathlib import Path

from typer.main import get_command

from napari_cfm.cli.main import build_app

ROOT = Path(__file__).parents[1]
NOT_SPELT_OUT = {"2x", "40x", "Window", "File > Open Sample > CFM"}  # put together, or napari's own
OF_OTHER_COMMANDS = {"accuracy.md", "architecture.md", "speed.md"}  # benchmarks and training


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_and_picture_leads_somewhere_and_the_readme_lists_every_page():
    pages, broken = sorted((ROOT / "docs").glob("*.md")), []
    for page in [ROOT / "README.md", *pages]:
        for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {name}#{anchor}")
    assert not broken
    readme = (ROOT / "README.md").read_text("utf-8")
    assert [page.name for page in pages if f"docs/{page.name}" not in readme] == []


def source_of(folder):
    return "\n".join(path.read_text("utf-8") for path in folder.rglob("*.py"))


def test_the_pages_that_the_source_names_exist():
    source = "".join(source_of(ROOT / name) for name in ("napari_cfm", "benchmarks", "training", "scripts"))
    assert [name for name in re.findall(r"docs/[\w-]+\.md", source) if not (ROOT / name).exists()] == []


def test_the_buttons_that_the_manual_names_are_in_the_window():
    """Bold text is a control or a path through menus, unless it is a sentence."""
    source, missing = source_of(ROOT / "napari_cfm" / "widgets"), set()
    for page in (ROOT / "docs").glob("*.md"):
        prose = re.sub(r"`[^`]*`", "", " ".join(page.read_text("utf-8").split()))
        for text in re.findall(r"\*\*(.+?)\*\*", prose):
            if not text.endswith(".") and text not in NOT_SPELT_OUT:
                missing |= {name for name in text.split(" > ") if name not in source}
    assert not missing


def test_the_options_that_the_manual_names_exist():
    commands = get_command(build_app()).commands.values()
    known = {name for each in commands for one in each.params for name in (*one.opts, *one.secondary_opts)}
    pages = [page for page in (ROOT / "docs").glob("*.md") if page.name not in OF_OTHER_COMMANDS]
    text = re.sub(r"(?m)^(#SBATCH|dask|srun) .*", "", "\n".join(page.read_text("utf-8") for page in pages))
    assert set(re.findall(r"(?<![\w-])--[a-z][\w-]*", text)) - known == {"--help", "--host"}


def test_the_version_is_the_same_everywhere():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f" to {version.rpartition('.')[0]}\n" in (ROOT / "docs" / "upgrading.md").read_text("utf-8")
