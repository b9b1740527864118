import shlex

import pytest
from click.testing import CliRunner

from xens.cli import main


@pytest.fixture
def xens_command(tmp_path, monkeypatch):
    """Run a command line in a scratch folder, check its exit code, and return all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(line, code=0):
        result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
        assert result.exit_code == code, result.output
        assert "Traceback" not in result.output
        return result.output

    return run
