import re
from urllib.parse import unquote

import pytest
from support import pages
from support.pages import PAGES, ROOT, prose, run_offline, steps

QUICK = ("README.md", "docs/tutorial.md")


def name(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=name(page), marks=() if name(page) in QUICK else pytest.mark.slow)
        for page in PAGES
        if steps(page.read_text("utf-8"))
    ],
)
def test_a_pages_code_runs_offline_in_an_empty_folder(page, tmp_path):
    run_offline([pages.__file__, page], tmp_path)


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("- A list\n\n  ```python\n  1 / zero\n  ```", r'(?s)page.md", line 8.*ZeroDivisionError'),
        ("```sh\ncd .\nuv run ctrlsim \\\n  nonsense  # why\n```", "exit status 2"),
    ],
)
def test_a_broken_page_is_caught(last, message, tmp_path):
    (tmp_path / "page.md").write_text(f"```python\nzero = 0\n```\n\n{last}\n")
    with pytest.raises(AssertionError, match=message):
        run_offline([pages.__file__, "page.md"], tmp_path)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_relative_links_lead_somewhere(page):
    text = re.sub(r"`[^`\n]*`", "", prose(page.read_text("utf-8")))
    broken = []
    for link in re.findall(r'(?:\]\(|src=")(?!\w+:)([^)"\s]+)', text):
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_every_page_is_in_the_sites_menu():
    menu = re.findall(r"^ +- (\S+\.md)$", (ROOT / "mkdocs.yml").read_text(), re.MULTILINE)
    assert set(menu) == {"examples/README.md", *(page.name for page in ROOT.glob("docs/*.md"))}


@pytest.mark.slow
def test_the_site_builds_without_a_warning_and_has_the_docstrings(tmp_path):
    pytest.importorskip("mkdocstrings")
    site = tmp_path / "site"
    run_offline(
        ["-m", "mkdocs", "build", "--strict", "-f", ROOT / "mkdocs.yml", "-d", site], tmp_path
    )
    reference = (site / "reference.html").read_text("utf-8")
    for public in ("simulate", "Diagram.connect", "PID", "heat_flow"):
        assert re.search(rf'id="ctrlsim[\w.]*\.{public}"', reference)
    assert (site / "examples" / "pictures" / "pid_loop.png").is_file()
