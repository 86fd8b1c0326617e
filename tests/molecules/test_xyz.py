import ase.io
import pytest
import torch

from torch_prime_sr import Molecule

ATOMS = "O 0 0 0.1173\nH 0 0.7572 -0.4692\nH 0 -0.7572 -0.4692\n"
WATER = "3\nwater, 104.5°\n" + ATOMS


def each_atom(change, comment=""):
    return f"3\n{comment}\n" + "".join(change(line) + "\n" for line in ATOMS.splitlines())


@pytest.fixture
def read(tmp_path):
    def read(data, **options):
        (tmp_path / "some.xyz").write_bytes(data if isinstance(data, bytes) else data.encode())
        return Molecule.from_xyz(tmp_path / "some.xyz", **options)

    return read


@pytest.mark.parametrize(
    "data",
    [
        *(WATER.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")),
        *(WATER.replace("\n", end) for end in ("\r\n", "\r", "  \n", "\r\r\n")),
        ATOMS,
        "3\n" + ATOMS,
        "3\n3\n" + ATOMS,
        "3\nH 2 0 1\n" + ATOMS,
        each_atom(lambda line: line + " 0.0", "gdb 3\t800.0\t438.0")
        + "1670.0\t3800.0\t3900.0\nO\tO\nInChI=1S/H2O/h1H2\n",
        "\n\n 3\n\n" + ATOMS + "\n\n",
        "3\n# 1.8 Bohr, charge=0\n" + ATOMS.rstrip(),
        WATER.lower().replace(" ", "\t"),
        WATER.replace("-", "\N{MINUS SIGN}").replace(" ", "\N{NO-BREAK SPACE}"),
        WATER.replace("O", "8").replace("H", "1"),
        WATER.replace("O", "O1").replace("H", "H_2"),
        WATER.replace("0.1173", "1.173D-01"),
        WATER.replace(".", ","),
        each_atom(lambda line: line.replace(" ", ",")),
        each_atom(lambda line: line.replace(" ", ", ")),
        each_atom(lambda line: line.replace(" ", ";").replace(".", ",")),
        each_atom(lambda line: line + " 0.5 0.5 0.5 # forces", 'Lattice="9 0 0 0 9 0 0 0 9" pbc="F F F"'),
        each_atom(lambda line: line.replace(" ", " 16.0 ", 1), "Properties=species:S:1:mass:R:1:pos:R:3"),
    ],
)
def test_ordinary_ways_of_saving_give_one_molecule(read, data):
    assert read(data) == Molecule.named("H2O")


def test_frames_that_ase_wrote_can_be_named(tmp_path):
    frames = [ase.Atoms("H2", [(0, 0, 0), (0, 0, length)]) for length in (0.7, 0.8)]
    ase.io.write(tmp_path / "scan.xyz", frames)
    for index in (0, 1, -1):
        found = Molecule.from_xyz(tmp_path / "scan.xyz", frame=index)
        torch.testing.assert_close(found.positions, Molecule.from_ase(frames[index]).positions)
    with pytest.raises(ValueError, match="no frame 2"):
        Molecule.from_xyz(tmp_path / "scan.xyz", frame=2)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("", "line 1: the file has no atoms"),
        ("4" + WATER[1:], "line 1: the count is 4 atoms, but 3"),
        ("2" + WATER[1:], "line 1: the count is 2 atoms, but 3"),
        (WATER + WATER, "line 6: a second frame.*--frame"),
        (WATER.replace(" 0.1173", ""), "line 3: expected an element and three coordinates"),
        (WATER.replace("0.1173", "nan"), "line 3: the coordinate 'nan'"),
        (WATER.replace("O", "Qx"), "line 3: unknown element 'Qx'"),
        (WATER.replace("-0.7572", "0.7572"), "line 5: .*same point.*line 4"),
        (each_atom(str, 'Lattice="5 0 0 0 5 0 0 0 5"'), "line 2: .*periodic"),
        (each_atom(str, 'pbc="F F T"'), "line 2: .*periodic"),
        (WATER.replace("O ", "O 8.0 ").replace("H ", "H 1.0 "), "line 3: .*nuclear charges"),
        ("O 0 0.0 0.0 0.1\nH -1 0.0 0.7 -0.4\n", "line 1: .*flag"),
        ("1 8 0 0 0 0.1\n2 1 0 0 0.7 -0.4\n", "line 1: .*counts the atoms"),
        (each_atom(lambda line: line.replace(" ", ",").replace(".", ",")), "line 4: commas"),
    ],
)
def test_refusals_give_the_cause_and_the_line(read, data, message):
    with pytest.raises(ValueError, match=message):
        read(data)


def test_a_comment_that_names_another_unit_warns(read):
    with pytest.warns(UserWarning, match="suggests unit"):
        read(each_atom(str, "in Bohr"))


@pytest.mark.parametrize(
    ("labels", "length"),
    [("NE2 HE21", 1.01), ("CA HA", 1.09), ("C1 HG1", 1.09), ("SG HG", 1.34), ("OG HE1", 0.97), ("CO OX", 1.22)],
)
def test_labels_of_pdb_files_are_not_taken_for_other_elements(read, labels, length):
    first, second = labels.split()
    with pytest.raises(ValueError, match=f"line [34]: .*label '({first}|{second})'|element '({first}|{second})'"):
        read(f"2\n\n{first} 0 0 0\n{second} 0 0 {length}\n")


@pytest.mark.parametrize(("labels", "length"), [("NA CL", 2.36), ("CA O", 1.82), ("HE HE", 3.0), ("NE1 AR1", 3.5)])
def test_symbols_in_capitals_are_still_their_elements(read, labels, length):
    first, second = labels.split()
    found = read(f"2\n\n{first} 0 0 0\n{second} 0 0 {length}\n")
    assert found.symbols == (first[:2].title(), second[:2].title())
