"""Reading XYZ files as programs and people write them."""

import math
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from torch_prime_sr._chemistry.elements import atomic_number
from torch_prime_sr._text import read_text

SAME_POINT = 1e-3
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?")
_LABEL = re.compile(r"([A-Za-z]+)([_-]?\d+[A-Za-z]?)?")


@dataclass(frozen=True)
class _Line:
    path: Path
    number: int
    text: str

    @property
    def fields(self) -> list[str]:
        text = unicodedata.normalize("NFKC", re.split(r"[#!]", self.text)[0]).replace('"', " ")
        spaced = text.replace(";", " ").split()
        # Commas inside fields that are already separated are decimal commas.
        if len(spaced) >= 4 and not any(field.startswith(",") or field.endswith(",") for field in spaced):
            return [field.replace(",", ".") for field in spaced]
        return text.replace(";", " ").replace(",", " ").split()

    @property
    def count(self) -> int | None:
        """The number of atoms, if this line starts a frame."""
        return int(self.fields[0]) if len(self.fields) == 1 and self.fields[0].isdecimal() else None

    def error(self, message: str) -> ValueError:
        return ValueError(f"{self.path}, line {self.number}: {message}")


@dataclass(frozen=True)
class Frame:
    """Atomic numbers with positions in the file's unit, and the comment line."""

    atoms: list[tuple[int, list[float]]]
    comment: str


def read_frame(path: Path, index: int | None) -> Frame:
    """Return a file's only frame, or the one at `index`."""
    lines = [_Line(path, number, text) for number, text in enumerate(read_text(path).split("\n"), start=1)]
    frames = _split_frames(lines)
    if not frames:
        raise ValueError(f"{path}, line 1: the file has no atoms.")
    if index is None and len(frames) > 1:
        raise frames[1][0].error(
            f"a second frame starts here, and the file has {len(frames)} frames. Choose one with frame=0 "
            "(--frame 0 on the command line)."
        )
    if not isinstance(index, int | None) or not -len(frames) <= (index or 0) < len(frames):
        raise ValueError(f"{path} has frames 0 to {len(frames) - 1}, so there is no frame {index!r}.")
    _, comment, rows = frames[index or 0]
    if comment is not None:
        _refuse_periodic(comment)
    return Frame(_atoms(rows, _columns(comment, rows)), comment.text if comment else "")


def stated_settings(comment: str) -> dict[str, int | str]:
    """Return what a comment line seems to say about charge, multiplicity and unit."""
    if pair := re.fullmatch(r"\s*([+-]?\d)\s+([1-9])\s*", comment):
        return {"charge": int(pair[1]), "multiplicity": int(pair[2])}
    stated: dict[str, int | str] = {}
    for key, pattern in (("charge", "charge"), ("multiplicity", "mult(?:iplicity)?")):
        if found := re.search(rf"(?:\b|_){pattern}\s*[=:]?\s*\"?([+-]?\d+)", comment, re.IGNORECASE):
            stated[key] = int(found[1])
    # "1.4 Bohr" describes a length, and says nothing of the columns.
    if re.search(r"(?<![\d\s])\s*\bbohrs?\b", comment, re.IGNORECASE):
        stated["unit"] = "bohr"
    return stated


def _split_frames(lines: list[_Line]) -> list[tuple[_Line, _Line | None, list[_Line]]]:
    """Return each frame's first line, comment and atom lines."""
    filled = [line for line in lines if line.fields]
    if filled and filled[0].count is None:
        return [(filled[0], None, filled)]
    frames: list[tuple[_Line, _Line | None, list[_Line]]] = []
    position = 0
    while position < len(filled):
        start = filled[position]
        comment = lines[start.number] if start.number < len(lines) else None
        if comment is not None and _is_atom(comment):
            comment = None
        first = position + (2 if comment is not None and comment.fields else 1)
        position = next((at for at in range(first, len(filled)) if filled[at].count is not None), len(filled))
        rows = filled[first:position]
        if len(rows) != start.count or not rows:
            end = f", up to line {rows[-1].number}" if rows else ""
            raise start.error(f"the count is {start.count} atoms, but {len(rows)} lines follow the comment{end}.")
        frames.append((start, comment, rows))
    return frames


def _is_atom(line: _Line) -> bool:
    """Return whether what should be a comment is in fact the first atom."""
    try:
        _atom(line, (0, 1))
    except ValueError:
        return False
    return len(line.fields) == 4 and not line.fields[0].isdecimal()


def _refuse_periodic(comment: _Line) -> None:
    flags = re.search(r"""\bpbc\s*=\s*("[^"]*"|'[^']*'|\[[^\]]*\]|\S+)""", comment.text, re.IGNORECASE)
    # In extended XYZ, a cell without flags is periodic.
    if re.search("[t1]", flags[1].lower()) if flags else re.search(r"\blattice\s*=", comment.text, re.IGNORECASE):
        raise comment.error(
            'this is a periodic cell, and only molecules are supported. For a molecule, set pbc="F F F".'
        )


def _columns(comment: _Line | None, rows: list[_Line]) -> tuple[int, int]:
    """Return the columns of the element and of the first coordinate."""
    if comment and (declared := re.search(r"\bproperties\s*=\s*\"?([\w:]+)", comment.text, re.IGNORECASE)):
        starts, column = {}, 0
        for name, width in re.findall(r"(\w+):[a-z]:(\d+)", declared[1].lower()):
            starts[name], column = column, column + int(width)
        if "pos" not in starts:
            raise comment.error("Properties names no column 'pos', so the positions cannot be found.")
        return starts.get("species", starts.get("z", 0)), starts["pos"]
    if all(len(row.fields) > 4 for row in rows):
        # Fields that would pass for an element and a position, in the layouts of Gaussian and GAMESS.
        if len(rows) > 1 and [row.fields[0] for row in rows] == [str(index + 1) for index in range(len(rows))]:
            raise rows[0].error(
                "the first column counts the atoms. Remove it, so that each line starts with an element."
            )
        if all(number == position[0] for number, position in (_atom(row, (0, 1)) for row in rows)):
            raise rows[0].error("the second column holds nuclear charges. Remove it, so that x, y and z come next.")
        if all(re.fullmatch(r"-?\d+( \S*\.\S*){3}", " ".join(row.fields[1:])) for row in rows):
            raise rows[0].error("the second column looks like a flag. Remove it, so that x, y and z come next.")
    return 0, 1


def _atoms(rows: list[_Line], columns: tuple[int, int]) -> list[tuple[int, list[float]]]:
    atoms = [_atom(row, columns) for row in rows]
    seen: dict[tuple[int, ...], _Line] = {}
    for row, (_, position) in zip(rows, atoms, strict=True):
        if len(row.fields) != len(rows[0].fields) and "," in row.text:
            raise row.error("commas may separate the columns or the decimals here. Use spaces and decimal points.")
        other = seen.setdefault(tuple(round(value / SAME_POINT) for value in position), row)
        if other is not row:
            raise row.error(f"this atom is on the same point as the one on line {other.number}. Remove or move one.")
    return atoms


def _atom(line: _Line, columns: tuple[int, int]) -> tuple[int, list[float]]:
    fields = line.fields
    coordinates = [field.lower().replace("d", "e").replace("*^", "e") for field in fields[columns[1] : columns[1] + 3]]
    if len(coordinates) < 3 or len(fields) <= columns[0]:
        raise line.error(f"expected an element and three coordinates, got {line.text.strip()[:80]!r}.")
    for text, field in zip(coordinates, fields[columns[1] :], strict=False):
        if not (_NUMBER.fullmatch(text) and math.isfinite(float(text))):
            raise line.error(f"the coordinate {field!r} is not a finite number.")
    name = fields[columns[0]]
    label = _LABEL.fullmatch(name)
    try:
        number = atomic_number(int(float(name)) if re.fullmatch(r"\d+(\.0*)?", name) else label[1] if label else name)
    except ValueError as error:
        raise line.error(str(error)[0].lower() + str(error)[1:]) from None
    return number, [float(text) for text in coordinates]
