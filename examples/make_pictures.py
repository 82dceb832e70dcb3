"""Run the examples, and keep their figures for the gallery."""

import argparse
import io
import runpy
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
from matplotlib.animation import Animation
from PIL import Image, ImageSequence

HERE = Path(__file__).resolve().parent
EXAMPLES = sorted(path.stem for path in HERE.glob("*.py") if path.stem != "make_pictures")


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
        films[0].save(path, writer="pillow", dpi=90)
        with Image.open(path) as film:
            shrink(film, path)
    else:
        buffer = io.BytesIO()
        plt.savefig(buffer, dpi=120)
        Image.open(buffer).convert("RGB").quantize(256).save(path, optimize=True)
    plt.close("all")
    return path


def shrink(film, path):
    """Give all frames one palette, so that a GIF stores only what changes between them."""
    frames = [frame.convert("RGB") for frame in ImageSequence.Iterator(film)]
    palette = frames[len(frames) // 3].quantize(96)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    first.save(path, save_all=True, append_images=rest, duration=film.info["duration"], loop=0)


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
