"""MkDocs hooks: add the tutorials as pages, and show what each example prints and draws.

The pages keep plain `python` blocks, which read well anywhere and which the tests run. Here each
gets two more blocks, for the plugin markdown-exec to run.
"""

import ast
import base64
import contextlib
import io
import logging
import re
import sys
import tempfile
import types
import warnings
from html import unescape
from pathlib import Path

import jupytext
import matplotlib.pyplot as plt
import numpy as np
import pytensor
from latex2mathml.converter import convert
from matplotlib.artist import Artist
from mkdocs.structure.files import File

import pmc_markov as pmm

TUTORIALS = Path(__file__).parents[1] / "tutorials"
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
MATHS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
PAGE = contextlib.ExitStack()  # what to undo once a page's examples have run
plt.switch_backend("Agg")


def text(value):
    """What a notebook would show of a block's last value, if that is not a picture."""
    first = value.flat[0] if isinstance(value, np.ndarray) and value.size else value
    if value is None or isinstance(first[0] if isinstance(first, list) else first, Artist):
        return ""
    return repr(value)


def pictures(all_done):
    """The figures that have been drawn on, as HTML. One with an empty panel waits for the rest."""
    tags = []
    for figure in map(plt.figure, plt.get_fignums()):
        if all_done or all(axes.has_data() or axes.texts for axes in figure.axes):
            figure.savefig(image := io.BytesIO(), format="png", dpi=90, bbox_inches="tight")
            plt.close(figure)
            content = base64.b64encode(image.getvalue()).decode()
            source = f"data:image/png;base64,{content}"
            tags.append(f'<p><img alt="The plot of the code above" src="{source}"></p>')
    return "".join(tags)


sys.modules["site_output"] = types.SimpleNamespace(text=text, pictures=pictures)


def _with_output(block, session, is_last):
    tree = ast.parse(block[1])
    if isinstance(tree.body[-1], ast.Expr):
        last = ast.unparse(tree.body.pop())
        tree.body += ast.parse(f"print(site_output.text({last}), end='')").body
    run = f'```python exec="on" session="{session}"'
    return (
        f'{block[0]}\n\n{run} result="text"\nimport site_output\n{ast.unparse(tree)}\n```\n\n'
        f'{run} html="on"\nprint(site_output.pictures({is_last}))\n```'
    )


def _lacks_data(markdown):
    """Whether a page needs a data set that cannot be fetched."""
    try:
        for name in re.findall(r"pmm\.datasets\.(\w+)\(", markdown):
            getattr(pmm.datasets, name)()
    except pmm.DataError as error:
        logging.getLogger("mkdocs").info("A page is built without its output: %s", error)
        return True
    return False


def on_files(files, config):
    for script in sorted(TUTORIALS.glob("*.py")):
        notebook = jupytext.read(script, fmt="py:percent")
        cells = [
            f"```python\n{cell.source}\n```" if cell.cell_type == "code" else cell.source
            for cell in notebook.cells
        ]
        files.append(
            File.generated(config, f"tutorials/{script.stem}.md", content="\n\n".join(cells))
        )
    return files


def on_page_markdown(markdown, page, **_):
    markdown = re.sub(r"\]\(\.\./tutorials/(\w+)\.py\)", r"](tutorials/\1.md)", markdown)
    if _lacks_data(markdown):
        return markdown
    PAGE.enter_context(contextlib.chdir(PAGE.enter_context(tempfile.TemporaryDirectory())))
    PAGE.enter_context(warnings.catch_warnings())
    for kind in (pmm.ConvergenceWarning, pmm.DataWarning):  # an example must earn neither
        warnings.simplefilter("error", kind)
    warnings.filterwarnings("ignore", "`find_MAP` will", FutureWarning)  # PyMC 6's coming defaults
    if not page.file.src_uri.startswith("tutorials"):  # small graphs run sooner than they compile
        PAGE.enter_context(pytensor.config.change_flags(mode="FAST_COMPILE"))
    end = max((block.end() for block in BLOCK.finditer(markdown)), default=0)
    return BLOCK.sub(
        lambda block: _with_output(block, page.file.name, block.end() == end), markdown
    )


def on_page_content(html, **_):
    """Mathematics becomes MathML, which browsers draw with no script."""
    PAGE.close()

    def mathml(found):
        return convert(unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return MATHS.sub(mathml, html)
