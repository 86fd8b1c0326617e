"""Reading XYZ files as programs and people write them."""

import math
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from torch_prime_sr._input.text import read_text
from torch_prime_sr._molecules.distances import doubt_of_label
from torch_prime_sr._molecules.elements import atomic_number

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

    @property
    def is_row(self) -> bool:
        """Whether this is meant as an atom, even a faulty one: it has a name or an integer, and numbers."""
        fields = self.fields
        named = any(not _is_number(field) or re.fullmatch(r"\d\d?(\.0*)?", field) for field in fields[:1])
        return named and sum(map(_is_number, fields[1:])) >= 2

    def error(self, message: str) -> ValueError:
        return ValueError(f"{self.path}, line {self.number}: {message}")


@dataclass(frozen=True)
class Frame:
    """Atomic numbers with positions in the file's unit, and what else the file says of them."""

    atoms: list[tuple[int, list[float]]]
    comment: str
    """The comment line, and any text after the atoms."""
    columns: dict[str, list[list[float]]]
    """The numeric columns of extended XYZ, with a row for each atom. A fifth column without a name has the key ""."""

    @property
    def mentions_bohr(self) -> bool:
        # "1.4 Bohr" describes a length, and says nothing of the columns.
        return bool(re.search(r"(?<![\d\s])\s*\bbohrs?\b", self.comment, re.IGNORECASE))


@dataclass(frozen=True)
class _Block:
    """The lines of one frame."""

    start: _Line
    comment: _Line | None
    rows: list[_Line]
    trailer: list[_Line]


def count_frames(path: Path) -> int:
    return len(_frames_in(path))


def _frames_in(path: Path) -> list[_Block]:
    lines = [_Line(path, number, text) for number, text in enumerate(read_text(path).split("\n"), start=1)]
    frames = _split_frames(lines)
    if not frames:
        raise ValueError(f"{path}, line 1: the file has no atoms.")
    return frames


def read_frame(path: Path, index: int | None, bohr: float) -> Frame:
    """Return a file's only frame, or the one at `index`. `bohr` is one Bohr in the file's unit."""
    frames = _frames_in(path)
    if index is None and len(frames) > 1:
        raise frames[1].start.error(
            f"a second frame starts here, and the file has {len(frames)} frames. Choose one with frame=0 "
            "(--frame 0 on the command line)."
        )
    if not isinstance(index, int | None) or not -len(frames) <= (index or 0) < len(frames):
        raise ValueError(f"{path} has frames 0 to {len(frames) - 1}, so there is no frame {index!r}.")
    block = frames[index or 0]
    if block.comment is not None:
        _refuse_periodic(block.comment)
    declared = _declared_columns(block.comment)
    columns = _columns(block, declared)
    atoms = _atoms(block.rows, columns)
    labels, numbers = [row.fields[columns[0]] for row in block.rows], [number for number, _ in atoms]
    positions = [[value / bohr for value in position] for _, position in atoms]
    for atom, row in enumerate(block.rows):
        if doubt := doubt_of_label(atom, labels, numbers, positions):
            raise row.error(doubt)
    table = [row.fields for row in block.rows]
    spans = declared or ({"": slice(4, 5)} if all(len(fields) == 5 for fields in table) else {})
    numeric = {
        name: [[_number(field) for field in fields[span]] for fields in table]
        for name, span in spans.items()
        if all(len(fields) >= span.stop and all(map(_is_number, fields[span])) for fields in table)
    }
    return Frame(atoms, "\n".join(line.text for line in (block.comment, *block.trailer) if line), numeric)


def _split_frames(lines: list[_Line]) -> list[_Block]:
    filled = [line for line in lines if line.fields]
    if filled and filled[0].count is None:
        return [_Block(filled[0], None, filled, [])]
    frames: list[_Block] = []
    position = 0
    while position < len(filled):
        start, count = filled[position], filled[position].count or 0
        comment = lines[start.number] if start.number < len(lines) else None
        first = position + (2 if comment is not None and comment.fields else 1)
        position = next((at for at in range(first, len(filled)) if filled[at].count is not None), len(filled))
        rows = filled[first:position]
        # A comment may look like an atom, and is taken for one only if the count needs it.
        if comment is not None and _is_atom(comment) and sum(row.is_row for row in rows) < count:
            rows = [comment, *rows]
            comment = None
        # QM9 follows the atoms with frequencies and names.
        n_rows = len(rows) if any(row.is_row for row in rows[count:]) else min(count, len(rows))
        if n_rows != count or not n_rows:
            end = f", up to line {rows[-1].number}" if rows else ""
            raise start.error(f"the count is {count} atoms, but {len(rows)} lines follow the comment{end}.")
        frames.append(_Block(start, comment, rows[:count], rows[count:]))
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


def _declared_columns(comment: _Line | None) -> dict[str, slice]:
    """Return the columns that extended XYZ names."""
    spans, column = {}, 0
    if comment and (declared := re.search(r"\bproperties\s*=\s*\"?([\w:]+)", comment.text, re.IGNORECASE)):
        for name, width in re.findall(r"(\w+):[a-z]:(\d+)", declared[1].lower()):
            spans[name], column = slice(column, column + int(width)), column + int(width)
        if "pos" not in spans:
            raise comment.error("Properties names no column 'pos', so the positions cannot be found.")
    return spans


def _columns(block: _Block, declared: dict[str, slice]) -> tuple[int, int]:
    """Return the columns of the element and of the first coordinate."""
    if declared:
        return declared.get("species", declared.get("z", slice(0, 1))).start, declared["pos"].start
    rows = block.rows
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
    coordinates = fields[columns[1] : columns[1] + 3]
    if len(coordinates) < 3 or len(fields) <= columns[0]:
        raise line.error(f"expected an element and three coordinates, got {line.text.strip()[:80]!r}.")
    for field in coordinates:
        if not _is_number(field):
            raise line.error(f"the coordinate {field!r} is not a finite number.")
    name = fields[columns[0]]
    label = _LABEL.fullmatch(name)
    try:
        number = atomic_number(int(float(name)) if re.fullmatch(r"\d+(\.0*)?", name) else label[1] if label else name)
    except ValueError as error:
        if label and label[1] != name:
            raise line.error(f"unknown element in the label {name!r}. Write the element's symbol.") from None
        raise line.error(str(error)[0].lower() + str(error)[1:]) from None
    return number, [_number(field) for field in coordinates]


def _number(field: str) -> float:
    """Read a number, also as Fortran and Mathematica write it, or return NaN."""
    text = field.lower().replace("d", "e").replace("*^", "e")
    return float(text) if _NUMBER.fullmatch(text) else math.nan


def _is_number(field: str) -> bool:
    return math.isfinite(_number(field))
