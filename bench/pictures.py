"""Write the pictures of the README and the tutorials. Each is real output of the commands that its page shows.

The tutorials are run by their tests, so this needs the `dev` extra and Octave. The picture of the LaTeX page also
needs `pdflatex` and `pdftoppm`.
"""

import base64
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image, ImageOps

from bench.common import run_command

ROOT = Path(__file__).parent.parent
PICTURES = ROOT / "docs" / "tutorials" / "pictures"


def run_tutorial(page: str, scratch: Path) -> Path:
    """Run a tutorial's steps, and return the folder that holds the files they wrote."""
    test = f"tests/test_docs.py::test_the_examples_in_a_page[{page}]"
    subprocess.run([sys.executable, "-m", "pytest", "-q", test, "--basetemp", scratch / page], cwd=ROOT, check=True)
    (folder,) = (scratch / page).glob("test_*0")
    return folder


def generator_plot(report: Path) -> bytes:
    """Return the plot of generator Q that an HTML report embeds, as SVG."""
    (plot,) = re.findall(r'data:image/svg\+xml;base64,([^"]+)" alt="Generator Q', report.read_text("utf-8"))
    return base64.b64decode(plot)


def typeset_page(folder: Path) -> Image.Image:
    """Typeset the folder's paper.tex, and return its first page without the margins."""
    subprocess.run(["pdflatex", "-interaction=batchmode", "paper"], cwd=folder, check=True)
    subprocess.run(["pdftoppm", "-r", "110", "-singlefile", "paper.pdf", "page"], cwd=folder, check=True)
    page = Image.open(folder / "page.ppm")
    printed = page.crop(ImageOps.invert(page).getbbox())
    return ImageOps.expand(printed, border=16, fill="white").quantize(64)


def write_pictures(scratch: Path) -> None:
    report = scratch / "audit.html"
    run_command("check", "ieee118", "kien2021", "--column", "loss_discrete", "--report", report)
    (ROOT / "docs" / "report.svg").write_bytes(generator_plot(report))

    folder = run_tutorial("referee.md", scratch)
    (PICTURES / "referee-generators.svg").write_bytes(generator_plot(folder / "audit.html"))

    folder = run_tutorial("results-section.md", scratch)
    for kind in ("convergence", "runs"):
        shutil.copy(folder / "results" / "figures" / f"ieee30-loss-{kind}.svg", PICTURES / f"results-{kind}.svg")
    typeset_page(folder).save(PICTURES / "results-page.png", optimize=True)

    folder = run_tutorial("own-grid.md", scratch)
    shutil.copy(folder / "voltages.svg", PICTURES / "grid-voltages.svg")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        write_pictures(Path(temporary))
