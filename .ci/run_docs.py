"""Runs the Python blocks of each Markdown file named, in order, in a scratch folder."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

for page in sys.argv[1:]:
    blocks = re.findall(r"^```python\n(.*?)^```", Path(page).read_text(), re.DOTALL | re.MULTILINE)
    if not blocks:
        sys.exit(f"{page} has no Python block")
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-W", "error::UserWarning", "-c", "\n".join(blocks)]
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
    print(f"{page}: {len(blocks)} blocks ran")
