"""MkDocs hooks. The pages are written to be read in the repository; these add what a site needs besides."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
_SOURCE_LINK = re.compile(r"\]\(\.\./([^)]+)\)")
_DOCSTRINGS = """# Docstrings

::: sisqo_torch
    options: {show_root_heading: false}

::: sisqo_torch.optim.base.ConstrainedOptimizer
    options: {inherited_members: true, members: [step, report, multipliers, restore_feasibility, load_state_dict]}

::: sisqo_torch.schedulers

::: sisqo_torch.tensorboard

::: sisqo_torch.deepxde
"""


def on_files(files: Files, config: Any) -> Files:
    """Add the README as the first page, the docstrings, and a page for each source file that is linked to."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    pages = {"index.md": readme, "docstrings.md": _DOCSTRINGS}
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    for path in {
        path for page in (ROOT / "docs").glob("*.md") for path in _SOURCE_LINK.findall(page.read_text("utf-8"))
    }:
        text = f"# {path}\n\n````python\n{(ROOT / path).read_text(encoding='utf-8')}````\n"
        files.append(File.generated(config, f"source/{path}.md", content=text))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return _SOURCE_LINK.sub(r"](source/\1.md)", markdown)
