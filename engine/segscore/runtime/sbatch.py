"""The `sbatch=` key: options as sbatch takes them."""

import collections
import shlex

from segscore.errors import InputError


def _pair_letters(text: str) -> dict[str, str]:
    return dict(word.split("=") for word in text.split())


_WITH_VALUE = _pair_letters(
    "A=account a=array B=extra-node-info b=begin C=constraint c=cpus-per-task D=chdir d=dependency "
    "e=error F=nodefile G=gpus i=input J=job-name L=licenses M=clusters m=distribution N=nodes "
    "n=ntasks o=output p=partition q=qos S=core-spec t=time w=nodelist x=exclude"
)
_BARE = _pair_letters("H=hold k=no-kill O=overcommit Q=quiet s=oversubscribe v=verbose W=wait")


def parse_sbatch(text: str) -> dict[str, str | bool]:
    """Return each option's value by its long name. An option without a value is True."""
    try:
        words = collections.deque(shlex.split(text))
    except ValueError as error:
        raise InputError(f"sbatch={text}: {error}") from None
    options: dict[str, str | bool] = {}
    while words:
        word = words.popleft()
        letter = word[1:2]
        if not word.startswith("-"):
            raise InputError(f"sbatch={text}: {word} is no option. Write one as --NAME=VALUE.")
        if letter == "-":
            name, _, value = word[2:].partition("=")
        elif letter in _WITH_VALUE:
            name, value = _WITH_VALUE[letter], word[2:]
        elif letter in _BARE:
            options[_BARE[letter]] = True
            if word[2:]:  # letters that are run together
                words.appendleft(f"-{word[2:]}")
            continue
        else:
            raise InputError(f"sbatch={text}: {word} is no option of sbatch; use its long name")
        if not value and words and not words[0].startswith("-"):
            value = words.popleft()
        if not value and name in _WITH_VALUE.values():
            raise InputError(f"sbatch={text}: {word} needs a value, as in --{name}=VALUE")
        options[name] = value or True
    return options
