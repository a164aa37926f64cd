"""Finding configs by name, and the configs that they extend."""

from pathlib import Path

import yaml

from lightning_tracker._moved import RENAMED_FILES
from lightning_tracker.errors import InputError
from lightning_tracker.formats.text import read_lines

CONFIGS = Path(__file__).parents[1] / "configs"
FLAGS = ("--config", "-c")


def find_config(name: str, beside: Path = Path()) -> Path:
    """The file `name`, or the shipped config of that name."""
    stem = name.removesuffix(".yaml")
    for path in (beside / name, CONFIGS / f"{RENAMED_FILES.get(stem, stem)}.yaml"):
        if path.is_file():
            return path
    names = (path.relative_to(CONFIGS).with_suffix("") for path in CONFIGS.rglob("*.yaml"))
    shipped = sorted({n.as_posix() if n.parent in (Path(), Path(name).parent) else f"{n.parent}/..." for n in names})
    raise InputError(f"{name}: no such config. Give a YAML file, or one of: {', '.join(shipped)}.")


def lineage(path: Path, heirs: tuple[Path, ...] = ()) -> list[str]:
    """The texts of the configs that the one at `path` extends, and then itself."""
    if path.resolve() in heirs:
        raise InputError(f"{path} extends itself.")
    try:
        contents = yaml.safe_load(text := "\n".join(read_lines(path, numeric=False)))
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        raise InputError(
            f"{path}{f', line {mark.line + 1}' if mark else ''}: not YAML ({getattr(error, 'problem', error)})."
        ) from error
    if not isinstance(contents, dict):
        raise InputError(f"{path}: a config holds keys such as model, data and trainer.")
    base = contents.get("extends")
    return [*(lineage(find_config(str(base), path.parent), (*heirs, path.resolve())) if base else []), text]


def expand_configs(args: list[str]) -> list[str]:
    """`args` with each `--config NAME` replaced by the YAML texts that it stands for."""
    args = [part for arg in args for part in (arg.split("=", 1) if arg.startswith("--config=") else [arg])]
    if not any(arg in FLAGS or arg == "-h" or arg.endswith("help") or arg.startswith("--model") for arg in args):
        raise InputError(f"{args[0]} needs a config, such as --config axon.")
    expanded: list[str] = []
    for arg in args:
        if expanded and expanded[-1] in FLAGS:
            expanded[-1:] = [part for text in lineage(find_config(arg)) for part in ("--config", f"{text}\n")]
        else:
            expanded.append(arg)
    return expanded
