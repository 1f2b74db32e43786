"""MkDocs hooks: the generated pages, links to them, and formulas.

The manual links to files of the repository, so that it can be read on a git host. On the site, such
a link leads to the page that is made from that file.
"""

import html
import posixpath
import re
from pathlib import Path
from typing import Any

import examples
import reference
from examples import ROOT
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

log = get_plugin_logger("manual")
FENCE = re.compile(r"(^```.*?^```$)", re.S | re.M)
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")
NAME = re.compile(r"(?<![\[`])`(\w+\.[\w.]+)`(?![\]`])")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)

contents: dict[str, str | bytes] = {}  # The generated files, by their path on the site.
places: dict[str, str] = {}  # From a path in the repository to the page that shows it.


def _add(page: str, text: str, source: Path) -> str:
    contents[page], places[source.as_posix()] = text, page
    return page


def _block(language: str, text: str) -> str:
    text = text.strip("\n")
    return f"```{language}\n{text}\n```\n"


def _pictures(output: examples.Output, folder: str, path: Path) -> str:
    shown = ""
    for name, picture in output.pictures.items():
        link = f"{path.stem}-{name}"
        contents[folder + link] = picture
        shown += f'\n<a href="{link}"><img src="{link}" alt="The picture {name}"></a>\n'
    return shown


def _tutorial(path: Path) -> str:
    log.info(f"Collecting the output of {path.name}")
    parts, outputs = [], iter(examples.outputs(path))
    for cell in examples.cells(path):
        if not cell.is_code:
            parts.append(cell.text + "\n")
            continue
        output = next(outputs)
        parts.append(_block("python", cell.text))
        if output.printed.strip():
            parts.append(_block("text", output.printed))
        parts.append(_pictures(output, "tutorials/", path))
    contents[f"tutorials/{path.name}"] = path.read_bytes()
    parts.insert(1, f'<a href="{path.name}" download>Download {path.name}</a>\n')
    return _add(f"tutorials/{path.stem}.md", "\n".join(parts), path.relative_to(ROOT))


def on_config(config: MkDocsConfig) -> None:
    contents.clear()
    places.clear()
    tutorials = [_tutorial(path) for path in examples.tutorials()]
    titles = {page: str(contents[page]).partition("\n")[0].lstrip("# ") for page in tutorials}
    listed = "".join(
        f"{number}. [{titles[page]}]({Path(page).stem}.py)\n"
        for number, page in enumerate(tutorials, 1)
    )
    index = (ROOT / "tutorials/README.md").read_text("utf-8") + "\n" + listed
    scripts = "# Blackbird examples\n" + "".join(
        f"\n## {path.name}\n\n{_block('blackbird', path.read_text('utf-8'))}"
        for path in sorted((ROOT / "tutorials/blackbird").glob("*.xbb"))
    )
    generated = {
        "Tutorials": [
            _add("tutorials/index.md", index, Path("tutorials")),
            *({f"{n}. {titles[page]}": page} for n, page in enumerate(tutorials, 1)),
            _add("tutorials/blackbird.md", scripts, Path("tutorials/blackbird")),
        ],
        "Reference": [
            {"Overview": "reference.md"},
            *(
                {title: _add(f"reference/{title}.md", *page)}
                for title, page in reference.pages().items()
            ),
        ],
    }
    for section in config.nav:
        section.update({title: generated[title] for title in section if title in generated})
    for name in ("CHANGELOG.md", "CONTRIBUTING.md"):
        _add(name.lower(), (ROOT / name).read_text("utf-8"), Path(name))
    for name, title, language in (("CITATION.cff", "Citation", "yaml"), ("LICENSE", "Licence", "")):
        text = f"# {title}\n\n{_block(language, (ROOT / name).read_text('utf-8'))}"
        _add(f"{title.lower()}.md", text, Path(name))

    first = ROOT / "docs/index.md"
    outputs = iter(examples.outputs(first))
    contents["index.md"] = examples.EXAMPLE.sub(
        lambda at: at[0] + _pictures(next(outputs), "", first), first.read_text("utf-8")
    )


def on_files(files: Files, config: MkDocsConfig) -> None:
    files.remove(files.src_uris["index.md"])
    for path, content in contents.items():
        files.append(File.generated(config, path, content=content))


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    here = page.file.src_uri
    folder = posixpath.dirname(here)
    if here.startswith(("tutorials/", "changelog", "architecture", "licence")):
        page.meta["search"] = {"boost": 0.3}  # The guide and the reference come first.
    is_outside = here.startswith("tutorials/") or here in places.values()
    origin = folder if is_outside else posixpath.join("docs", folder)

    def moved(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(origin, link[0]))
        return posixpath.relpath(places.get(target, target.removeprefix("docs/")), folder or ".")

    def linked(name: re.Match[str]) -> str:
        identifier = reference.identifiers().get(name[1])
        return f"[{name[0]}][{identifier}]" if identifier else name[0]

    parts = FENCE.split(markdown)
    parts[::2] = [LINK.sub(moved, prose) for prose in parts[::2]]
    if not here.startswith("reference/"):
        parts[::2] = [NAME.sub(linked, prose) for prose in parts[::2]]
    return "".join(parts)


def on_page_content(content: str, **_: Any) -> str:
    """Browsers draw MathML themselves, so formulas need no script and no network."""

    def mathml(at: re.Match[str]) -> str:
        display = "block" if at[1] == "div" else "inline"
        return convert(html.unescape(at[2]), display=display)

    # In a table, a git host takes `\|` for a bar even in code. Python-Markdown keeps the backslash.
    content = re.sub(r"<td>.*?</td>", lambda cell: cell[0].replace(r"\|", "|"), content)
    return FORMULA.sub(mathml, content)


def on_post_build(config: MkDocsConfig) -> None:
    site = Path(config.site_dir)
    shown = "".join(page.read_text("utf-8") for page in site.glob("reference/*.html"))
    anchors = set(re.findall(r' id="([\w.]+)"', shown))
    for missing in sorted(set(reference.identifiers().values()) - anchors):
        log.warning(f"The reference lacks {missing}")
