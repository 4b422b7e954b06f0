"""All that a file, or a folder of files, holds."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

from isp_keras import limits
from isp_keras.errors import InputError
from isp_keras.files.formats.record import Contents
from isp_keras.files.formats.table import read_contents
from isp_keras.files.storage import opening
from isp_keras.files.tables.table import Table
from isp_keras.files.variables import Variable, joined
from isp_keras.progress import tracked

# What systems and open workbooks leave in a folder.
_HIDDEN = (".", "~$", "Thumbs.db", "desktop.ini")


def variables_in(contents: Contents) -> list[Variable]:
    return [variable for item in contents for variable in (item.variables() if isinstance(item, Table) else [item])]


def notes_in(contents: Contents) -> list[str]:
    tables = (item for item in contents if isinstance(item, Table))
    return [f"{table.name}: {note}" if table.name else note for table in tables for note in table.notes]


def is_bare_table(contents: Contents) -> bool:
    """Whether it is one table, and nothing names its columns."""
    return (
        len(contents) == 1 and isinstance(contents[0], Table) and not (contents[0].has_names or contents[0].is_turned)
    )


def read_folder(folder: Path) -> Contents:
    """Each file is a group, or a variable if it is one array. Those of the commonest ending must all be readable."""
    with opening(folder):
        files = sorted(path for path in folder.iterdir() if path.is_file() and not path.name.startswith(_HIDDEN))
    if not files:
        raise InputError(f"{folder} is a folder with no files; name a file, or a folder with one for each frequency")
    limits.require_at_most(len(files), limits.WAVE_NUMBERS, f"the number of files in {folder}", "keep fewer")
    usual = Counter(path.suffix.lower() for path in files).most_common(1)[0][0]
    stems, found = Counter(path.stem for path in files), list[Variable | Table]()
    for path in tracked(files, f"reading {folder}", len(files), "file"):
        try:
            contents = read_contents(path)
        except InputError:
            if path.suffix.lower() == usual:
                raise
            found.append(Variable.unreadable(path, path.name, "no data that we read"))
            continue
        found += [_within(path.stem if stems[path.stem] == 1 else path.name, item) for item in contents]
    return found


def _within(file: str, item: Variable | Table) -> Variable | Table:
    if isinstance(item, Table):
        facts = [replace(fact, name=joined(file, fact.name)) for fact in item.facts]
        return replace(item, name=joined(file, item.name), facts=facts)
    name = file if item.name == item.path.stem else joined(file, item.name)
    return replace(item, name=name, same_as=item.same_as and joined(file, item.same_as))
