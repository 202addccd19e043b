"""Adds the README and the notebooks to the MkDocs site, and typesets its formulas."""

import base64
import html
import re
from pathlib import Path
from xml.etree import ElementTree

import nbformat
from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent
PAGES = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
}
# How the arithmatex extension marks $...$ and $$...$$.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
FUNCTIONS = {"det", "exp", "log", "max", "min"}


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


def mathml(latex, display="inline"):
    """A formula as MathML, which a browser typesets with no script or download."""
    try:
        root = ElementTree.fromstring(
            re.sub(r' xmlns="[^"]*"', "", convert(latex, display=display))
        )
    except Exception as error:  # the converter's errors have no common base
        raise PluginError(f"The formula {latex!r} does not convert: {error!r}") from error
    # The converter passes these mistakes on without a word.
    if (
        "\\" in "".join(root.itertext())
        or latex.count("{") != latex.count("}")
        or any(len(fraction) != 2 for fraction in root.iter("mfrac"))
    ):
        raise PluginError(f"The formula {latex!r} has an unknown command or a missing brace.")
    for row in root.iter():
        for before, node, after in zip([None, *row], row, [*row[1:], None], strict=False):
            restyle(before, node, after)
    return ElementTree.tostring(root, encoding="unicode")


def restyle(before, node, after):
    """Give a symbol the spacing and the font that TeX would, where the converter does not."""
    last = None if before is None else before.text
    is_sign = node.text == "−" and last in ("(", "=")
    if node.text in FUNCTIONS:
        node.tag = "mo"
        follows_operator = before is None or (before.tag == "mo" and last not in (")", "∂"))
        is_bracketed = after is not None and next(after.itertext(), "") == "("
        node.set("lspace", "0" if follows_operator else "0.17em")
        node.set("rspace", "0" if is_bracketed else "0.17em")
    elif node.text in ("/", "|", "±", ".") or is_sign:
        node.tag = "mo"
        node.attrib |= {"lspace": "0", "rspace": "0"}
    elif node.text in ("~", "∼", ";"):
        node.tag, node.text = "mo", node.text.replace("~", "∼")
    elif node.text in ("Δ", "Υ"):
        node.set("mathvariant", "normal")
    elif node.tag == "mover":
        node.set("accent", "false")  # or the bar or hat touches its letter


def on_page_content(content, page, **_):
    """Formulas are converted here, so that one that is malformed fails the build."""

    def typeset(match):
        formula = mathml(html.unescape(match[2]), "block" if match[1] == "div" else "inline")
        return f'<{match[1]} class="formula">{formula}</{match[1]}>'

    content = FORMULA.sub(typeset, content)
    if "$" in re.sub(r"<code.*?</code>", "", content, flags=re.S):
        raise PluginError(f"{page.file.src_uri} has a $ that is not part of a formula or of code.")
    return content
