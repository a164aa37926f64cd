"""Lay out a W&B workspace for the figures that `fit` logs. Needs the extra `dashboard`, and `wandb login`."""

from lightning_tracker.cli.options import Parser
from lightning_tracker.errors import InputError


def main(args: list[str]) -> int:
    """Save the workspace and print its address."""
    parser = Parser("dashboard", __doc__)
    parser.add_argument("entity", help="your W&B user or team")
    parser.add_argument("--project", help="by default the one that `fit` logs to")
    options = parser.parse_args(args)

    import wandb

    from lightning_tracker.training.loggers import PROJECT, wandb_mode

    try:
        from lightning_tracker.training.tracker.dashboard import layout
    except ModuleNotFoundError as error:
        raise InputError('This needs an extra. In the project\'s folder, run: pip install ".[dashboard]"') from error
    try:
        if wandb_mode("auto") != "online":
            raise InputError("W&B is not online. Run `wandb login`, and `wandb online` if it was switched off.")
        print(layout(options.entity, options.project or wandb.setup().settings.project or PROJECT).save().url)
    finally:
        wandb.teardown()
    return 0
