import runpy
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name, folder, *arguments):
    output = folder / "plot.png"
    found = runpy.run_path(str(EXAMPLES / name))["main"]([*arguments, "--output", str(output)])
    assert output.stat().st_size > 10_000
    return found


def test_temperature(tmp_path):
    found = run("temperature.py", tmp_path)
    assert found["ring error"] < min(found["chain error"], 2.5)
    assert found["ring jump"] < 0.1 < 3 < found["chain jump"]


@pytest.mark.parametrize("cells", [False, True])
def test_outlines(tmp_path, request, cells):
    arguments = [str(request.getfixturevalue("data_dir") / "cells.txt")] if cells else []
    found = run("outlines.py", tmp_path, *arguments)
    assert found["ring seen"] < 1.6
    assert found["ring gap"] < 0.9 * found["chain gap"]


def test_climatology(tmp_path):
    found = run("climatology.py", tmp_path)
    assert found["correlation estimated"] < min(found["three harmonics"], found["correlation=0"])
    assert 0.6 < found["correlation"] < 0.75


def test_light_curve(tmp_path):
    found = run("light_curve.py", tmp_path, "--shortest", "8")
    np.testing.assert_allclose([2 * found["Lomb-Scargle"], found["best"]], 24 * 0.73, 1e-4)


OCTAGON = [[2, 0], [1.5, 1], [0, 2], [-1, 1], [-2, 0], [-1, -1], [0, -2], [1, -1]]


@pytest.mark.parametrize(
    ("heading", "separator", "encoding"),
    [
        ("", " ", "utf-8-sig"),
        ("", "\t", "utf-16"),
        ("x,y\r\n", ",", "ascii"),
        ("µm\n", "; ", "cp1252"),
    ],
)
def test_outlines_are_read_as_they_are_saved(tmp_path, heading, separator, encoding):
    text = "".join(f"{x}{separator}{y}\r\n" for x, y in OCTAGON)
    (tmp_path / "cells.txt").write_bytes(f"{heading}{text}\r\n{text}".encode(encoding))
    read = runpy.run_path(str(EXAMPLES / "outlines.py"))["read_outlines"]
    np.testing.assert_array_equal(read(tmp_path / "cells.txt"), [OCTAGON] * 2)


def test_an_outline_of_eight_points(tmp_path):
    np.savetxt(tmp_path / "cell.txt", 5 * np.array(OCTAGON))
    assert run("outlines.py", tmp_path, str(tmp_path / "cell.txt"))["ring gap"] < 10


@pytest.mark.parametrize(
    ("example", "text", "message"),
    [
        ("outlines.py", "", "holds no points"),
        ("outlines.py", "1 2\n3 4", "outline 1 has 2 of the 5 points"),
        ("outlines.py", "1 2\n1,5;2,5", "line 2 is '1,5;2,5'"),
        ("light_curve.py", "t,mag\n1,2", "line 2 is '1,2'"),
        ("light_curve.py", "t,mag,magerr\nabout 1,2,3", "line 2 is 'about 1,2,3'"),
        ("light_curve.py", "1,2,3", "has 1 complete rows"),
    ],
)
def test_a_bad_file_is_named(tmp_path, capsys, example, text, message):
    (tmp_path / "data.txt").write_text(text)
    with pytest.raises(SystemExit):
        run(example, tmp_path, str(tmp_path / "data.txt"))
    assert message in capsys.readouterr().err
