"""The examples in the README and the manual run as they stand."""

import re
from pathlib import Path

import pytest

from cloudreg.simulation.sites.demo import write_stations
from tests.support import ROOT

EXAMPLES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S))
}


@pytest.mark.parametrize("page", EXAMPLES)
def test_the_examples_run_and_their_assertions_hold(page, tmp_path, monkeypatch):
    code = "\n".join(EXAMPLES[page])
    assert "assert " in code
    monkeypatch.chdir(tmp_path)
    if "demo/" in code:
        write_stations(Path("demo"))
    exec(compile(code, page, "exec"), {})
