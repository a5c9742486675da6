"""The export for ParaView, as VTK itself reads it."""

import numpy as np
import pytest

import daskrecon
from daskrecon.cli.main import main
from tests.report.cubes import made_result


def export(result, folder):
    daskrecon.save(result, folder / "result.nc")
    return main(["convert", str(folder / "result.nc"), "-o", str(folder / "flow.vti")])


@pytest.mark.parametrize(("names", "suffix"), [(None, ""), (["a", '<"Š&'], ' 1 <"Š&')])
def test_each_point_has_its_own_velocity(tmp_path, names, suffix):
    reader = pytest.importorskip("vtkmodules.vtkIOXML").vtkXMLImageDataReader()
    result = made_result(names, size=(5, 6), depth=np.array([1.0, 1.5, 2, 2.5]))
    assert export(result, tmp_path) == 0
    reader.SetFileName(str(tmp_path / "flow.vti"))
    reader.Update()
    image, last = reader.GetOutput(), result.isel(member=-1, missing_dims="ignore")
    assert image.GetDimensions() == (6, 5, 4)
    assert image.GetPointData().GetVectors().GetName().startswith("velocity")
    for point in range(0, image.GetNumberOfPoints(), 7):
        x, y, z = image.GetPoint(point)
        here = last.sel(x=x, y=y, depth=-z, method="nearest", tolerance=1e-6)
        for name in ("velocity", "reliable"):
            np.testing.assert_array_equal(
                image.GetPointData().GetArray(name + suffix).GetTuple(point), here[name]
            )


def test_uneven_depths_are_refused(tmp_path, capsys):
    assert export(made_result(), tmp_path) == 2
    assert "even grid" in capsys.readouterr().err
    assert not (tmp_path / "flow.vti").exists()
