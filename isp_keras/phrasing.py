"""Advice in the words of the interface in use. Messages are written with flags, and reworded here for Python."""

import re

from isp_keras.messages import uses_flags

# A flag stands alone, unlike two dashes in a file's name.
_FLAG = re.compile(r"(?<!\S)--([a-z]+(?:-[a-z]+)*)(?![\w/-]|\.\w)")
_METHOD_NAMES = re.compile(r"(?<!\S)--method (\w+(?: or \w+)*)")
_VALUED = {
    re.compile(r"(?<!\S)--calibrate ((?:phase|delay|speed|,(?=\w))+)"): r'calibrate="\1"',
    re.compile(r"(?<!\S)--names (\w+)=NAME"): r'names={"\1": NAME}',
    re.compile(r"(?<!\S)--names (\w+)=(.+)$"): r'names={"\1": "\2"}',
    re.compile(r"(?<!\S)--angles (\d+) ([\d.]+)"): r"angles=(\1, \2)",
    re.compile(r"(?<!\S)--frame mean"): 'frame="mean"',
    re.compile(r"(?<!\S)--([a-z]+) (\d+(?:\.\d+)?)(?![\w%])"): r"\1=\2",
}
_SWITCHES = {"nonnegative", "resume", "spherical_waves", "uncertainty"}
# Data that are already in memory have methods for these.
_DATA_METHODS = {"conjugate": "data.conjugated()", "plus_f": "data.negated()", "far_field": "data.far_field()"}


def phrased(message: str) -> str:
    if uses_flags():
        return message
    message = _METHOD_NAMES.sub(lambda found: 'method="' + found[1].replace(" or ", '" or "') + '"', message)
    for pattern, replacement in _VALUED.items():
        message = pattern.sub(replacement, message)
    return _FLAG.sub(_keyword, message)


def _keyword(flag: re.Match[str]) -> str:
    name = flag[1].replace("-", "_")
    return f"{name}=True" if name in _SWITCHES else _DATA_METHODS.get(name, f"`{name}`")
