"""Run the examples, and keep their figures for the gallery."""

import argparse
import io
import runpy
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
from matplotlib.animation import AbstractMovieWriter, Animation
from PIL import Image

HERE = Path(__file__).resolve().parent
EXAMPLES = sorted(path.stem for path in HERE.glob("*.py") if path.stem != "make_pictures")


def snapshot(fig, dpi):
    buffer = io.BytesIO()
    fig.savefig(buffer, format="tiff", dpi=dpi)
    return Image.open(buffer).convert("RGB")


class SmallGif(AbstractMovieWriter):
    """Gives all frames one palette, so that the file holds only what changes between them."""

    def setup(self, fig, outfile, dpi=None):
        super().setup(fig, outfile, dpi)
        self.frames = []

    def grab_frame(self, **_):
        self.frames.append(snapshot(self.fig, self.dpi))

    def finish(self):
        palette = self.frames[len(self.frames) // 2].quantize(255, Image.Quantize.MAXCOVERAGE)
        palette.putpalette([255 if value > 247 else value for value in palette.getpalette()])
        first, *rest = (f.quantize(palette=palette, dither=Image.Dither.NONE) for f in self.frames)
        first.save(
            self.outfile, save_all=True, append_images=rest, duration=1000 / self.fps, loop=0
        )


def make_picture(name, folder):
    """Run one example, and write its figure, or its animation, into a folder. Return the path."""
    plt.switch_backend("Agg")
    plt.close("all")
    with mock.patch.object(plt, "show"):
        variables = runpy.run_path(str(HERE / f"{name}.py"), run_name="__main__")
    if len(plt.get_fignums()) != 1:
        raise RuntimeError(f"{name} made {len(plt.get_fignums())} figures, not one.")
    films = [value for value in variables.values() if isinstance(value, Animation)]
    path = Path(folder) / f"{name}.{'gif' if films else 'png'}"
    if films:
        films[0].save(path, writer=SmallGif(fps=12.5), dpi=90)
    else:
        snapshot(plt.gcf(), dpi=110).save(path, optimize=True)
    plt.close("all")
    return path


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the examples to run; by default all")
    parser.add_argument("--out", type=Path, default=HERE / "pictures", help="where the pictures go")
    arguments = parser.parse_args()
    names = [Path(name).stem for name in arguments.names] or EXAMPLES
    if unknown := sorted(set(names) - set(EXAMPLES)):
        parser.error(f"there is no example {unknown[0]}. Choose from: {', '.join(EXAMPLES)}.")
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in names:
        print(f"# {name}", flush=True)
        make_picture(name, arguments.out)
