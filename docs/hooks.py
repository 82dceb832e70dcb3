"""MkDocs hooks. They let the pages be plain Markdown that also reads well in the repository."""

import pkgutil
import re
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
_OUTSIDE = re.compile(r"\[([^\]]*)\]\(\.\./(?!examples/)[^)]*\)")


def listed_names(text):
    """Return the names in the first column of the reference's tables, as they are imported."""
    cells = re.findall(r"^\|([^|]*)\|", text, re.MULTILINE)
    names = [name for cell in cells for name in re.findall(r"`([\w.]+)`", cell)]
    return [f"ctrlsim.{name.removeprefix('cs.')}" for name in names]


def on_files(files, config):
    """Add the gallery, with its scripts and pictures."""
    from mkdocs.structure.files import File

    for pattern in ("README.md", "*.py", "pictures/*"):
        for path in sorted((ROOT / "examples").glob(pattern)):
            name = path.relative_to(ROOT).as_posix()
            files.append(File(name, str(ROOT), config.site_dir, config.use_directory_urls))


def on_page_markdown(markdown, page, **_):
    """Point links into the site, and follow each table of the reference with its docstrings."""
    if page.file.src_uri == "examples/README.md":
        return markdown.replace("](../docs/", "](../")
    markdown = _OUTSIDE.sub(r"\1", markdown).replace("](../examples/", "](examples/")
    if page.file.src_uri != "reference.md":
        return markdown
    sections = re.split(r"^(?=## )", markdown, flags=re.MULTILINE)
    return "".join(text + "".join(map(_directive, listed_names(text))) for text in sections)


def _directive(name):
    # Public names are imported on first use, so only running the code finds their homes.
    thing = pkgutil.resolve_name(name)
    home = getattr(thing, "__module__", "")
    return f"\n::: {home}.{thing.__qualname__}\n\n" if home.startswith("ctrlsim") else ""
