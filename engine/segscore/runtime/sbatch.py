"""The `sbatch=` key: options as sbatch takes them, or as bare `name=value` words."""

import shlex

from segscore.errors import InputError

_WITH_VALUE = {
    "A": "account", "a": "array", "B": "extra-node-info", "b": "begin", "C": "constraint",
    "c": "cpus-per-task", "D": "chdir", "d": "dependency", "e": "error", "F": "nodefile",
    "G": "gpus", "i": "input", "J": "job-name", "L": "licenses", "M": "clusters",
    "m": "distribution", "N": "nodes", "n": "ntasks", "o": "output", "p": "partition", "q": "qos",
    "S": "core-spec", "t": "time", "w": "nodelist", "x": "exclude",
}  # fmt: skip
_BARE = {
    "H": "hold", "k": "no-kill", "O": "overcommit", "Q": "quiet", "s": "oversubscribe",
    "v": "verbose", "W": "wait",
}  # fmt: skip
# These take no value, or one only after `=`. Every other long option needs one.
_FLAGS = {
    *_BARE.values(), "contiguous", "exclusive", "get-user-env", "ignore-pbs", "nice", "no-requeue",
    "oom-kill-step", "parsable", "propagate", "reboot", "requeue", "spread-job", "stepmgr",
    "test-only", "use-min-nodes",
}  # fmt: skip


def parse_sbatch(text: str) -> dict[str, str | bool]:
    """Each option by its long name. One without a value is True."""
    try:
        words = shlex.split(text)[::-1]
    except ValueError as error:
        raise InputError(f"sbatch={text}: {error}") from None
    options: dict[str, str | bool] = {}
    while words:
        word = words.pop()
        name, equals, value = word.lstrip("-").partition("=")
        # sbatch would take -time=10 for -t ime=10, which nobody means.
        if word[:1] == "-" and word[:2] != "--" and not (equals and name in _WITH_VALUE.values()):
            if word[1:2] in _BARE:
                options[_BARE[word[1]]] = True
                words += [f"-{word[2:]}"] * bool(word[2:])
                continue
            if word[1:2] not in _WITH_VALUE:
                raise InputError(f"sbatch={text}: {word} is no option of sbatch; use its long name")
            name, value = _WITH_VALUE[word[1]], word[2:].removeprefix("=")
            equals = "=" * bool(value)
        name = name.replace("_", "-")
        if not name[:1].isalpha():
            raise InputError(f"sbatch={text}: {word} follows no option that takes a value")
        if equals:
            options[name] = value
        elif name not in _FLAGS and word[0] == "-" and words and words[-1][:1] != "-":
            options[name] = words.pop()
        elif name in _WITH_VALUE.values():
            raise InputError(f"sbatch={text}: {word} needs a value, as in {name}=VALUE")
        else:
            options[name] = True
    return options
