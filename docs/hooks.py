"""Adds to the MkDocs site the pages that live outside docs/: the README and the notebooks."""

import base64
import re
from pathlib import Path

import nbformat
from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent
PAGES = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
}


def notebook_files(path):
    """The Markdown of a notebook with its saved outputs, and its pictures, by their addresses."""
    blocks, files = [], {}
    for cell in nbformat.read(path, as_version=4).cells:
        blocks.append(
            cell.source if cell.cell_type == "markdown" else f"```python\n{cell.source}\n```"
        )
        for output in cell.get("outputs", ()):
            data = output.get("data", {"text/plain": output.get("text", "")})
            if "image/png" in data:
                name = f"{path.stem}_{len(files)}.png"
                files[f"tutorials/{name}"] = base64.b64decode(data["image/png"])
                blocks.append(f"![The plot that the code above draws]({name})")
            else:
                blocks.append(f"```text\n{data['text/plain'].rstrip()}\n```")
    return files | {f"tutorials/{path.stem}.md": "\n\n".join(blocks)}


def on_files(files, config):
    added = {page: (ROOT / name).read_text(encoding="utf-8") for name, page in PAGES.items()}
    for path in sorted(ROOT.glob("tutorials/*.ipynb")):
        added |= notebook_files(path)
    for address, content in added.items():
        files.append(File.generated(config, address, content=content))
    return files


def on_page_markdown(markdown, page, **_):
    """Links are written to work in the repository, where the pages lie elsewhere."""

    def moved(match):
        target = re.sub(r"^(\.\./)?(docs/)?", "", match[1]).replace(".ipynb", ".md")
        target = "tutorials/1_motorcycle.md" if target == "tutorials" else PAGES.get(target, target)
        is_tutorial = page.file.src_uri.startswith("tutorials/") and match[1].startswith("../")
        return f"]({'../' * is_tutorial}{target})"

    return re.sub(r"\]\((?!https?:)([^)]+)\)", moved, markdown)
