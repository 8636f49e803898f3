from types import SimpleNamespace

import pytest

from cloudreg.cli.app import main


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    """Runs the program in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["cloudreg", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            main()
        out, err = capsys.readouterr()
        return SimpleNamespace(status=ending.value.code, out=out, err=err)

    return run
