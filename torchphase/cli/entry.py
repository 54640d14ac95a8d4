"""Dispatches to a command, and turns refusals into one line."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module

from torchphase.cli.console import one_line, spell_missing_letters
from torchphase.cli.parser import LIGHTNING_COMMANDS, parse

REFUSED, INTERRUPTED = 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. The status is 0 if all went well, 1 if some input failed, 2 if refused."""
    spell_missing_letters()
    words = list(sys.argv[1:] if arguments is None else arguments)
    try:
        if words and words[0] in LIGHTNING_COMMANDS:
            return import_module("torchphase.cli.trainer").run(None if arguments is None else words)
        options = parse(words)
        options.words = words
        return import_module(f"torchphase.cli.{options.command}").run(options)
    except (ValueError, TypeError, OSError, MemoryError) as error:
        if os.environ.get("TORCHPHASE_DEBUG"):
            raise
        print(f"torchphase: error: {one_line(error)}", file=sys.stderr)
        return REFUSED
    except KeyboardInterrupt:
        print("torchphase: interrupted; the results so far are kept", file=sys.stderr)
        return INTERRUPTED
