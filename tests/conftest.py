import json
import os
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def private_folders(tmp_path_factory):
    """Tests never see or touch the user's cache and settings."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CFM_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("CFM_DATA_DIR", str(tmp_path_factory.mktemp("data")))
        yield


@pytest.fixture(scope="session")
def reference_data():
    folder = Path(os.environ.get("CFM_REFERENCE_DATA") or Path(__file__).parents[2] / "shared" / "data")
    if not folder.is_dir():
        reason = "the reference data is absent: point CFM_REFERENCE_DATA at it"
        pytest.fail(reason) if os.environ.get("CI") == "true" else pytest.skip(reason)
    return folder


class CommandResult(NamedTuple):
    code: int
    stdout: str
    stderr: str

    @property
    def json(self):
        assert self.code == 0, self.stderr
        return json.loads(self.stdout)


@pytest.fixture
def cli(capsys):
    """Run `napari-cfm` with these arguments, in this process."""
    from napari_cfm.cli.main import run

    def invoke(*arguments):
        capsys.readouterr()
        code = run([str(argument) for argument in arguments])
        return CommandResult(code, *capsys.readouterr())

    return invoke
