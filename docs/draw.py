"""Draw the manual's figures and the example report: python docs/draw.py"""

import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
FILE_BLOCK = r"(?ms)^```\w+ file=(\S+)\n(.*?)^```"  # a code block that stands for a file

with tempfile.TemporaryDirectory() as scratch:

    def omnisa(line: str) -> Path:
        words = shlex.split(line)
        subprocess.run([sys.executable, "-m", *words], cwd=scratch, check=True)
        return Path(scratch, words[-1])

    def save_files(page: str) -> None:
        for name, text in re.findall(FILE_BLOCK, (DOCS / page).read_text("utf-8")):
            Path(scratch, name).write_text(text, "utf-8")

    for line in re.findall(r"(?m)^\$ (.*)", (DOCS / "models.md").read_text("utf-8")):
        (figure,) = (folder := omnisa(line)).glob("*.svg")
        shutil.copy(figure, DOCS / "figures" / f"{folder.name}.svg")
    save_files("webs.md")
    lake = omnisa("omnisa run lake.toml --out lake") / "figures/web-the_lake-shannon.svg"
    shutil.copy(lake, DOCS / "figures/lake.svg")
    save_files("tutorial.md")
    stock = omnisa("omnisa run stock.toml --out stock") / "figures/time-stock-size_n.svg"
    shutil.copy(stock, DOCS / "figures/stock.svg")
    web = omnisa("omnisa run barreto --out chains") / "figures/web-sbomn3-shannon.svg"
    shutil.copy(web, DOCS / "figures/readme.svg")
    shutil.copy(omnisa("omnisa run kappa --out kappa") / "report.html", DOCS / "../reports/example")
