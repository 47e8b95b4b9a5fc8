"""For MkDocs: make the README the first page, and run each page's `python` blocks. A `py` block is only shown."""

import contextlib
import io
import re
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from mkdocs.structure.files import File

BLOCK = re.compile(r"^```python\n(.*?)^```\n", re.DOTALL | re.MULTILINE)


def on_files(files, config):
    text = (Path(config.config_file_path).parent / "README.md").read_text()
    text = re.sub(r"\[([^]]*)\]\((?!docs/|http|#)[^)]*\)", r"\1", text)  # files that are not part of the site
    files.append(File.generated(config, "index.md", content=text.replace("](docs/", "](")))
    return files


def on_page_markdown(markdown, page, config, files):
    """What a block prints and draws comes after it. A warning fails the build."""
    names, figures = {}, []

    def run(block):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block[1], page.file.src_uri, "exec"), names)
        shown = block[0] + f'\n```text title="Output"\n{printed.getvalue()}```\n' * bool(printed.getvalue())
        for number in plt.get_fignums():
            path = Path(page.file.abs_dest_path).with_name(f"{page.file.name}-{len(figures) + 1}.png")
            path.parent.mkdir(parents=True, exist_ok=True)
            plt.figure(number).savefig(path, dpi=100)
            figures.append(path)
            shown += f'\n<p><img src="{path.name}" alt="The figure that the code above draws"></p>\n'
        plt.close("all")
        return shown

    plt.switch_backend("Agg")
    wide = pd.option_context("display.width", 140, "display.max_columns", 20, "display.precision", 3)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), warnings.catch_warnings(), wide:
        warnings.simplefilter("error", UserWarning)
        return BLOCK.sub(run, markdown)
