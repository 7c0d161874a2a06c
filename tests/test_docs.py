"""The README and docs/, against the code."""

import ast
import dataclasses
import logging
import re
from pathlib import Path

import pytest

import sisqo_torch
from sisqo_torch import Options, Report, Restoration, schedulers, tensorboard

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """Each Python block, padded so that a traceback gives the page's line numbers."""
    text = page.read_text(encoding="utf-8")
    found = re.finditer(r"^```(?:python|py)\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    return ["\n" * text.count("\n", 0, match.start(1)) + match[1] for match in found]


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.MULTILINE | re.DOTALL)


@pytest.mark.filterwarnings("error::sisqo_torch.ConstraintWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_code_blocks_run(page, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.NOTSET, "sisqo_torch")  # restores the level that a page may set
    namespace = {"__name__": "__main__"}
    for block in blocks(page):
        exec(compile(block, page, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in prose(PAGES[0])] == []


def test_the_api_page_has_every_public_name_and_the_true_defaults():
    text = prose(ROOT / "docs" / "api.md")
    names = [*sisqo_torch.__all__, *schedulers.__all__, *tensorboard.__all__]
    names += [field.name for record in (Report, Restoration) for field in dataclasses.fields(record)]
    assert [name for name in names if not re.search(rf"[`.]{name}[`(]", text)] == []
    section = text.partition("## Options")[2].partition("\n## ")[0]
    table = re.findall(r"^\| `(\w+)` \| `([^`]+)` \|", section, re.M) + re.findall(r"`(\w+)=([^`]+)`", section)
    assert {name: eval(default) for name, default in table} == dataclasses.asdict(Options())


def test_the_troubleshooting_page_quotes_real_messages():
    trees = [ast.parse(file.read_text(encoding="utf-8")) for file in (ROOT / "sisqo_torch").rglob("*.py")]
    strings = "\n".join(str(node.value) for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    quoted = re.findall(r"^\| `([^`]+)` \|", prose(ROOT / "docs" / "troubleshooting.md"), re.MULTILINE)
    assert quoted and [message for message in quoted if message not in strings] == []
