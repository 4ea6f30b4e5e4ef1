"""Make the site's pages that docs/ does not hold: the home page, the API reference and the linked source files."""

import re
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import malgpro

ROOT = Path(__file__).resolve().parent.parent
DOCS = ROOT / "docs"
LINK = re.compile(r"(?<=\]\()[\w./-]+(?=[#)])")
EXAMPLE = re.compile(r"^>>>.*(?:\n.+)*", re.MULTILINE)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the pages. Linked source files stay out of the navigation."""
    pages = {"reference.md": _reference()}
    pending = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *DOCS.glob("*.md")]
    while pending:
        source = pending.pop()
        if _page(source) not in pages:
            pages[_page(source)] = _render(source, pending)
    for name, text in pages.items():
        if original := files.get_file_from_path(name):
            files.remove(original)
        files.append(File.generated(config, name, content=text))
    config.validation.nav.omitted_files = 0
    return files


def _page(source: Path) -> str:
    """Return the name on the site of a file in the repository."""
    if source.is_relative_to(DOCS):
        return source.relative_to(DOCS).as_posix()
    name = "-".join(source.relative_to(ROOT).parts).removesuffix(".md").lstrip(".")
    return "index.md" if name == "README" else f"{name}.md"


def _render(source: Path, pending: list[Path]) -> str:
    """Return a file as Markdown with the site's links. What it links to outside docs/ joins `pending`."""
    title = f"# {source.relative_to(ROOT).as_posix()}\n\n"
    if source.is_dir():
        text = title + "".join(f"- [{path.name}]({source.name}/{path.name})\n" for path in sorted(source.glob("[!_]*")))
    elif source.suffix == ".md":
        text = source.read_text("utf-8")
    else:
        return f"{title}````{source.suffix[1:]}\n{source.read_text('utf-8')}````\n"

    def relink(link: re.Match[str]) -> str:
        target = (source.parent / link[0]).resolve()
        if not target.exists():
            return link[0]  # MkDocs reports it.
        if not target.is_relative_to(DOCS):
            pending.append(target)
        return _page(target)

    return LINK.sub(relink, text)


def _reference() -> str:
    """List the public names, for mkdocstrings to expand."""
    public = [getattr(package, name) for package in (malgpro, malgpro.problems) for name in package.__all__]
    paths = dict.fromkeys(f"{item.__module__}.{item.__name__}" for item in public if callable(item))
    entries = (f"::: {path}\n" for path in paths)
    return (
        "# API reference\n\nTaken from the docstrings. [The overview](api.md) groups these names by task.\n\n"
        + "\n".join(entries)
    )


class FenceExamples(griffe.Extension):
    """Show a docstring's examples as code. Markdown would take >>> for a quotation."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = EXAMPLE.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
