"""`torchphase fit`, `validate`, `test` and `predict`, on LightningCLI."""

import itertools
import sys
import warnings
from pathlib import Path
from typing import Any, NoReturn

import lightning
import yaml
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from torchphase.io.checkpoints import read_checkpoint
from torchphase.training import PhaseRetrievalModule, ResultWriter

# Advice that does not apply here: loading is cheap, and the CSV logger is a fine default.
_IDLE_ADVICE = (
    ".*does not have many workers",
    ".*`tensorboardX` has been removed",
    ".*LeafSpec",
    "The dirpath has changed",  # each command logs to a new folder
    "predict returned None",  # for a file that is skipped, or reported as failed
    "LightningCLI's args parameter",  # whoever calls `main` with words means just those
)

_PRIVATE_METHODS = ("_parse_ckpt_path", "_run_subcommand", "_prepare_subcommand_kwargs")


def _refuse_lightning(method: str) -> NoReturn:
    raise ValueError(
        f"Lightning {lightning.__version__} no longer uses LightningCLI.{method}, without which "
        "checkpoints cannot be opened safely; install 'lightning==2.6.*' or a newer torchphase"
    )


class _Parser(LightningArgumentParser):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        super().__init__(*arguments, **options, allow_abbrev=False)

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        if not self.exit_on_error:
            super().error(message, ex)
        raise ValueError(message)


def _briefly(message: str) -> str:
    """The parser lists why each member of a union failed; keep the lines that say something."""
    noise = ("Does not validate", "Subtypes:", "Errors:", "Given value", "Expected a <class 'None")
    lines = [line.strip(" -") for line in message.splitlines()]
    return " ".join(dict.fromkeys(line for line in lines if not line.startswith(noise)))


class _Command(LightningCLI):
    """Relies on private methods of Lightning, and refuses to run if they have moved."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self._has_checked = False
        for name in _PRIVATE_METHODS:
            if not hasattr(LightningCLI, name):
                _refuse_lightning(name)
        super().__init__(*arguments, **options)

    def before_instantiate_classes(self) -> None:
        if not self._has_checked:
            _refuse_lightning("_parse_ckpt_path")

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_lightning_class_args(ResultWriter, "output")

    def _parse_ckpt_path(self) -> None:
        """Check the checkpoint, where Lightning would build any class that it names."""
        path = self.config[self.config["subcommand"]].get("ckpt_path")
        if path not in (None, "best", "last"):
            read_checkpoint(path)
        self._has_checked = True

    def _run_subcommand(self, subcommand: str) -> None:
        arguments: dict[str, Any] = self._prepare_subcommand_kwargs(subcommand)
        arguments["weights_only"] = True
        if arguments.get("ckpt_path") == "last":
            arguments["ckpt_path"] = self._last_checkpoint(subcommand)
        if subcommand == "predict":
            arguments["return_predictions"] = False  # or memory would grow with the files
        getattr(self.trainer, subcommand)(**arguments)

    def _last_checkpoint(self, subcommand: str) -> str | None:
        """The newest one. Lightning knows only those of this process, and goes on without any."""
        given = [getattr(own, "dirpath", None) for own in self.trainer.checkpoint_callbacks]
        folders = [*filter(None, given)] or [self.trainer.default_root_dir]
        files = [file for folder in folders for file in Path(folder).rglob("*.ckpt")]
        if not files and subcommand == "fit":  # the first run of a job that may be restarted
            return None
        if not files:
            raise ValueError(
                f"there is no last checkpoint under {folders[0]}; run `torchphase fit` first, or "
                "name the file with --ckpt_path FILE"
            )
        newest = max(files, key=lambda file: file.stat().st_mtime_ns)
        read_checkpoint(newest)
        self.trainer.print(f"Using the checkpoint {newest}")
        return str(newest)


def run(words: list[str] | None) -> int:
    """Run a Lightning command; None takes the words from the command line."""
    try:
        return _run(words)
    except ValueError as error:
        raise ValueError(_briefly(str(error))) from error


def _names_model_class(words: list[str]) -> bool:
    """Whether a config chooses the model by `class_path`, and not just its arguments."""
    parts = [part for word in words for part in word.split("=", 1)]
    for option, value in itertools.pairwise(parts):
        if option in ("-c", "--config"):
            try:
                if "class_path" in yaml.safe_load(Path(value).read_bytes())["model"]:
                    return True
            except (OSError, yaml.YAMLError, KeyError, TypeError):
                continue  # it has no model, or a fault that the parser will report
    return False


def _run(words: list[str] | None) -> int:
    by_class = _names_model_class(sys.argv[1:] if words is None else words)
    with warnings.catch_warnings():
        for advice in _IDLE_ADVICE:
            warnings.filterwarnings("ignore", message=advice)
        command = _Command(
            lightning.LightningModule if by_class else PhaseRetrievalModule,
            lightning.LightningDataModule,
            subclass_mode_model=by_class,
            subclass_mode_data=True,
            parser_class=_Parser,
            parser_kwargs={"prog": "torchphase"},
            trainer_defaults={"default_root_dir": "runs", "max_epochs": 10},
            seed_everything_default=0,
            save_config_kwargs={"overwrite": True},
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            args=words,
        )
    checkpoints = command.trainer.checkpoint_callback
    best = getattr(checkpoints, "best_model_path", "")
    if command.subcommand == "fit" and best and command.trainer.is_global_zero:
        print(f"Checkpoint: {best}")
    return 1 if command.config_init[str(command.subcommand)]["output"].failures else 0
