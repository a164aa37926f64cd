"""Train a model by a recipe: every stage in turn. After an interruption, the same command goes on."""

import io
import tempfile
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any

import yaml

from lightning_tracker.cli.configs import RECIPES
from lightning_tracker.cli.options import Parser
from lightning_tracker.errors import InputError


def assignment(text: str) -> tuple[str, str]:
    """`NAME=VALUE` as those two."""
    name, _, value = text.partition("=")
    if not (name and value):
        raise ValueError(text)
    return name, value


def main(args: list[str]) -> int:
    """Run or resume the recipe."""
    shipped = {path.stem: path for path in sorted(RECIPES.glob("*.yaml"))}
    parser = Parser("train", __doc__)
    parser.add_argument("recipe", metavar="RECIPE", help=f"a YAML file, or one of: {', '.join(shipped)}")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the run's folder")
    parser.add_argument("--weights", metavar="NAME_OR_FILE", help="where to start; by default, where the recipe says")
    for flag, metavar, meaning in (
        ("--input", "NAME=DIR", "a folder of real data that the recipe takes"),
        ("--set", "STAGE.KEY=VALUE", "a change to a stage's config"),
    ):
        parser.add_argument(flag, type=assignment, action="append", default=[], metavar=metavar, help=meaning)
    parser.add_argument("--wandb", choices=("auto", "online", "offline", "disabled"), default="auto", help="as for fit")
    options = parser.parse_args(args)
    path = Path(options.recipe) if Path(options.recipe).is_file() else shipped.get(options.recipe)
    if path is None:
        raise InputError(f"{options.recipe}: no such recipe. Give a YAML file, or one of: {', '.join(shipped)}.")

    from lightning_tracker.io.models import read_model_file
    from lightning_tracker.runtime.batch import check_writable
    from lightning_tracker.training.recipes import Recipe, RecipeRun

    recipe = Recipe.read(path, options.out, options.input, ["=".join(change) for change in options.set])
    recipe.start = options.weights or recipe.start
    if recipe.start:
        read_model_file(recipe.start)
    check_writable(options.out)
    if (options.out / "config.yaml").exists():
        raise InputError(f"{options.out} holds a run of `fit`. Choose a new folder.")
    for name, config in recipe.stages.items():
        _check_stage(name, config)
    model = RecipeRun(recipe, options.out, ["--wandb", options.wandb]).finish()
    print(f"\nThe recipe is finished, and {model.with_name('curve.csv')} has its scores. The model is {model}")
    return 0


def _check_stage(name: str, config: dict[str, Any]) -> None:
    """Have `fit` parse a stage's `config`, so that a mistake in it shows before earlier stages have taken hours."""
    from lightning_tracker.cli import lightning

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"{name}.yaml")
        path.write_text(yaml.safe_dump(config), "utf-8")
        try:
            with redirect_stdout(io.StringIO()), suppress(SystemExit):
                lightning.main(["fit", "--config", str(path), "--print_config"])
        except InputError as error:
            raise InputError(f"stage {name}: {error}") from error
