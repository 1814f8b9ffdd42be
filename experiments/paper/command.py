"""Run the paper's experiments, and write the numbers and the figure of each."""

import argparse
import json
import time
from collections.abc import Sequence
from pathlib import Path

import jax

from experiments import figures, runtime
from experiments.paper import crosstalk, gaussian, image, magic, phases, scaling

EXPERIMENTS = {
    "scaling": scaling,
    "gaussian": gaussian,
    "image": image,
    "ising": phases,
    "crosstalk": crosstalk,
    "magic": magic,
}


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m experiments", description=__doc__)
    parser.add_argument("name", nargs="?", choices=EXPERIMENTS, help="by default, all")
    parser.add_argument("--quick", action="store_true", help="small sizes; the times mean little")
    parser.add_argument("--image", type=Path, help="a picture to encode instead of the logo")
    parser.add_argument("-o", "--output", type=Path, help="by default, experiments/output")
    arguments = parser.parse_args(argv)
    if arguments.image and not arguments.image.is_file():
        parser.error(f"there is no file {arguments.image}")
    folder = arguments.output or runtime.OUTPUT / ("quick" if arguments.quick else "")
    folder.mkdir(parents=True, exist_ok=True)
    runtime.configure()
    if arguments.quick:
        # Small runs spend their time compiling.
        jax.config.update("jax_disable_most_optimizations", True)
    for name in [arguments.name] if arguments.name else EXPERIMENTS:
        started, experiment = time.perf_counter(), EXPERIMENTS[name]
        options = {"path": arguments.image} if experiment is image else {}
        numbers = experiment.run(arguments.quick, **options)
        for title, picture in numbers.pop("pictures", {}).items():
            picture.save(folder / f"{name}-{title}.png")
        (folder / f"{name}.json").write_text(json.dumps(numbers, indent=1))
        figures.save(experiment.draw(numbers), folder / f"{name}.svg")
        print(f"{name}: {time.perf_counter() - started:.0f} s, {folder / name}.json and .svg")
    return 0
