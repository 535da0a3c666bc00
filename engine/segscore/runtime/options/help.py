"""The text of `segscore --help` and `segscore COMMAND --help`."""

import itertools

from segscore.runtime.options.commands import COMMANDS, Command
from segscore.settings.keys import spell

_OPTIONS = """\
options:
  -m, --multirun    sweep: key=a,b tries both values, and ends with a ranked table
  preset=NAME       start from a file of keys: a bundled one, or FILE.yaml; ~key undoes one
  --config-dir DIR  look in DIR/preset, DIR/features and DIR/family too
  --trust-config    let those files run programs, which only the command line may otherwise
  --cfg             print the resolved keys, and run nothing
  --cfg job|hydra|all [--resolve] [--package NAME], --info [TOPIC]: as in Hydra
  -h, --help        this text; after a command, its keys
  --version

exit status: 0 done; 1 stopped, and can be resumed; 2 refused; 3 finished, but some utterances
or points failed, or were damaged; 130 interrupted"""


def format_overview() -> str:
    """List the commands and options."""
    commands = "\n".join(f"  {name:10}{command.purpose}" for name, command in COMMANDS.items())
    return f"usage: segscore COMMAND key=value ...\n\ncommands:\n{commands}\n\n{_OPTIONS}"


def format_help(command: Command) -> str:
    """List each key with its default, in a paragraph for each group of settings."""
    lines = [f"segscore {command.name}: {command.purpose}", ""]
    lines.append(f"example: segscore {command.name} {command.example}".rstrip())
    keys = command.own_keys.values()
    shown = {key.name: f"{key.name}={spell(key.default)}" for key in keys}
    shown |= {name: f"{name}=(required)" for name in command.required}
    width = min(max(map(len, shown.values())), 28)
    for _, group in itertools.groupby(keys, lambda key: key.group):
        lines.append("")
        for key in group:
            choices = f" [{'|'.join(key.choices)}]" if key.choices else ""
            lines.append(f"  {shown[key.name]:{width}}  {key.doc}{choices}")
    if command.takes_any_key:
        lines += ["", "The keys of every other command are accepted too."]
    return "\n".join(lines)
