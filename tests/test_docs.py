"""The manual's examples run, and its list of keys is complete."""

import re
import shutil

import matplotlib
import pytest
from pydantic import BaseModel
from support import ROOT, STREET

import mpstorage as mps
from mpstorage.study import schema

matplotlib.use("agg")
PAGES = {path.name: path.read_text(encoding="utf-8") for path in (ROOT / "docs").glob("*.md")}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.DOTALL)


@pytest.mark.parametrize("page", sorted(page for page in PAGES if blocks(page, "python")))
def test_python_examples_run(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    assert names["result"].saving > 0


def test_a_pandapower_user_needs_ten_lines():
    assert len(blocks("pandapower.md", "python")[0].splitlines()) <= 10


def test_the_example_study_runs(tmp_path):
    shutil.copytree(STREET, tmp_path, dirs_exist_ok=True)
    (tmp_path / "study.toml").write_text(blocks("study-file.md", "toml")[0])
    assert mps.validate(mps.solve(mps.load_study(tmp_path / "study.toml"))).passed


def test_every_key_is_documented():
    sections = [
        s for s in vars(schema).values() if isinstance(s, type) and issubclass(s, BaseModel)
    ]
    keys = {key for section in sections for key in section.model_fields}
    assert keys - set(re.findall(r"`\[*(\w+)\]*`", PAGES["study-file.md"])) == set()
