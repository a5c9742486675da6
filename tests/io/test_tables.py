import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

from daskrecon import DataWarning, InputError
from daskrecon.conversion.layer_tables import read_depths, read_sigma, read_widths
from daskrecon.io.tables import read_density_table, read_spectra_table
from daskrecon.schema.density import standard_density

DEPTHS = np.array([1.0, 2.5])


@pytest.fixture
def table(tmp_path):
    def written(content):
        (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "t.csv"

    return written


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp1250"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
    title=st.sampled_from(["", "Model S, Švanda 1996", "# depth and density of the quiet Sun", "; by IDL"]),
    heading=st.sampled_from(["depth [km]", "Depth (km)", "DEPTH_km", "depth/km"]),
    exponent=st.sampled_from("eEdD"),
    flags=st.sets(st.sampled_from(["quotes", "padding", "blank", "remark", "swap", "other", "hash"])),
)
def test_any_way_of_saving_gives_the_same(
    tmp_path_factory, marks, encoding, newline, title, heading, exponent, flags
):
    separator, decimal = marks
    rows = [[heading, "rho"], ["-450", "5.1e-09"], ["0.5", "2e-07"], ["1250.75", "1.234e+01"]]
    rows[1:] = [[cell.replace(".", decimal).replace("e", exponent) for cell in row] for row in rows[1:]]
    if "other" in flags:
        rows = [[*row, "density_error" if row is rows[0] else "7"] for row in rows]
    rows = [row[:: -1 if "swap" in flags else 1] for row in rows]
    joint = separator + "  " * ("padding" in flags)
    lines = [joint.join(f'"{cell}"' if "quotes" in flags else cell for cell in row) for row in rows]
    lines[0] = "# " * ("hash" in flags) + lines[0]
    lines[2:2] = [separator * 2] * ("blank" in flags) + ["# 1 2 3"] * ("remark" in flags)
    path = tmp_path_factory.getbasetemp() / "density.txt"
    path.write_bytes(newline.join([title, *lines]).encode(encoding))
    found = read_density_table(path)
    assert found.depth.values.tolist() == [-450, 0.5, 1250.75]
    assert found.density.values.tolist() == [5.1e-9, 2e-7, 12.34]
    assert (found.depth.units, found.encoding["source"]) == ("km", str(path))


def test_no_header_is_a_stated_assumption(table):
    with pytest.warns(DataWarning, match="assuming the columns depth, density"):
        found = read_density_table(table("Model S of 1996\n  0.0  1.0-105\n −1.5  2  # deep\n"))
    assert found.density.to_series().to_dict() == {0: 1e-105, -1.5: 2}
    assert not found.depth.attrs


@pytest.mark.parametrize("name", ["height", "z"])
def test_heights_keep_their_name_and_units_may_have_a_row(table, name):
    found = read_density_table(table(f"{name},density\n(km),g/cm³\n1,2\n"))
    assert (found.density.dims, found[name].units) == ((name,), "km")


def test_spectra(table):
    found = read_spectra_table(table("Signal power;wavenumber in rad/km;noise\n3;0,1;2\n"))
    assert (found.k.item(), found.k.units, found.noise_power.item(), found.signal_power.item()) == (
        0.1,
        "rad/km",
        2,
        3,
    )
    with pytest.raises(InputError, match="no header"):
        read_spectra_table(table("0.1 2\n"))
    with pytest.raises(InputError, match="no column of power"):
        read_spectra_table(table("k,power\n0.1,2\n"))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("depth;density\n1;2\n1,234;5\n", r"line 3: the comma in '1,234' .* Write 1\.234 or 1234"),
        ("depth;density\n0,5;2\n1.234;5\n", "line 2 has a comma in '0,5', and line 3 a point in '1.234'"),
        ("depth,density\n0,5,2,5\n", "line 2 has 4 cells .* semicolons"),
        ("depth density T\n1 2 3\n2 4\n", "line 3 has 2 cells"),
        ("depth,density\n1,2\n2,\n", "line 3: density is empty"),
        ("depth,density\n1,#N/A\n2,3\n", "line 2: density is '#N/A'"),
        ("depth,density\n?,?\n2,3\n", "line 2: depth is '\\?'"),
        ("depth,density\n1,2\n2,1e999\n", "line 3: density is '1e999'"),
        ("depth,density\n1,2\nmean,2\n", "line 3: depth is 'mean'"),
        ("depth,density\nNaN,5e-9\n2,3\n", "line 2: depth is 'NaN'"),
        ("depth,density\n1,2\n#DIV/0!,3\n", "line 3: depth is '#DIV/0!'"),
        ("depth,density\n1 Mm,2\n3 Mm,4\n", "line 2: depth is '1 Mm'"),
        ("pressure,rho\n1,2\n", "line 1 names the columns"),
        ("# m/M rho\n1 2\n", "line 1 names the columns"),
        ("depth,log density\n1,2\n", "line 1 names the columns"),
        ("depth,density [log g/cm3]\n1,2\n", "logarithmic"),
        ("depth,density,Density\n1,2,3\n", "two columns for density"),
        ("1,2,3\n", "3 columns and no header"),
        ("depth,density\n", "no rows"),
        ("", "no rows"),
        (b"PK\x03\x04\x14\x00\x06\x00\x08\x00!!!!!!!!!!", "Save it as CSV"),
    ],
)
def test_refusals(table, content, words):
    with pytest.raises(InputError, match=words):
        read_density_table(table(content))


@pytest.mark.parametrize(
    "content",
    [
        "depth,sigma_x,sigma_y,sigma_z\n1,10,20,30\n2.5,11,21,31\n",
        "1 10 20 30\n2.5 11 21 31\n",
        "target_depth,z,y,x\n9,1,1,1\n2.5,31,21,11\n1,30,20,10\n",
        "height [km];vx (cm/s);vz (km/s)\n-1000;1000;0,03\n-2500;1100;0,031\n",
        "component,depth,sigma\nVZ,1,30\nVZ,2.5,31\nVX,2.5,11\nVX,1,10\n",
        "depth,sigma,sigma_z\n1,10,30\n2.5,11,31\n",
    ],
)
def test_sigma_forms(table, content):
    np.testing.assert_allclose(read_sigma(table(content), DEPTHS, "xz", "m/s"), [[10, 30], [11, 31]])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("depth,sigma\n1,10\n", "no sigma for the target depth 2.5"),
        ("depth,sigma\n1,\n2.5,3\n", "line 2: sigma is empty"),
        ("depth,sigma_x\n1,10\n2.5,3\n", "no sigma for the component z"),
        ("depth,sigma\n1,10\n2.5,3\n1,4\n", "lines 2, 4 are for the same map"),
    ],
)
def test_sigma_refusals(table, content, words):
    with pytest.raises(InputError, match=words):
        read_sigma(table(content), DEPTHS, "xz", "m/s")


@pytest.mark.parametrize(
    "content", ["2.5\n1\n", "depth\n2,5\n1\n", "z (km),note\n-2500,deep one\n-1000,top\n"]
)
def test_depths_keep_their_order(table, content):
    assert read_depths(table(content), "--depths").tolist() == [2.5, 1]


def test_widths(table):
    found = read_widths(table("depth [km],Vertical FWHM,horizontal_fwhm [deg]\n2500,3000,1\n1000,500,0.5\n"))
    assert found["target_depths"].tolist() == [1, 2.5]
    np.testing.assert_allclose(found["vertical_fwhm"], [0.5, 3])
    np.testing.assert_allclose(found["horizontal_fwhm"], [6.0737, 12.1475], rtol=1e-4)
    with pytest.raises(InputError, match="line 2: vertical_fwhm is 0"):
        read_widths(table("1 5 1\n2 5 0\n"))
    with pytest.raises(InputError, match="1 Mm is repeated"):
        read_widths(table("1 5 1\n1 5 2\n"))


@pytest.mark.parametrize(
    "header",
    [
        "depth [km], rho [kg/m3]",
        "depth in km; density in kg/m3",
        "depth rho\nkm kg/m3",
        "depth\trho\n[km]\t[kg/m3]",
        "Columns: depth, rho\nUnits: km, kg/m3",
        "Column 1: depth (km)\nColumn 2: density (kg/m3)",
        "The depth is in km, and rho in kg/m3.\ndepth rho",
        "(km) (kg/m3)",
        "depth,rho [kg/m3]\nkm,",
    ],
)
@pytest.mark.parametrize("delimiter", [" ", ","])
def test_headers_of_savetxt(tmp_path, header, delimiter):
    np.savetxt(tmp_path / "t.txt.gz", [[500, 2], [900, 3]], header=header, delimiter=delimiter)
    found = read_density_table(tmp_path / "t.txt.gz")
    assert found.density.to_series().to_dict() == {500: 2, 900: 3}
    assert (found.depth.units, found.density.units) == ("km", "kg/m3")


@pytest.mark.parametrize("form", ["ecsv", "ipac"])
def test_tables_of_astropy(tmp_path, form):
    columns = {"note": ["top", "deep"], "depth": 1e3 * DEPTHS, "sigma": [200, 300]}
    Table(columns, units={"depth": "km", "sigma": "cm/s"}).write(tmp_path / "t", format=f"ascii.{form}")
    assert read_sigma(tmp_path / "t", DEPTHS, "x", "m/s").tolist() == [[2], [3]]


def test_a_pasted_table(table):
    assert read_depths(table("```csv\ndepth\n１．５\n```\n"), "--depths").tolist() == [1.5]


def test_a_solar_model(table):
    heading = "#  A model of the Sun\n#\n#   r/R    c (cm/sec)  rho (g/cm^3)  p (dyn/cm^2)  Gamma_1  T (K)\n"
    rows = [f" {1 - d / 696:.9f} 7e5 {np.exp(d / 5):.7e} 1e5 1.66 6e3\n" for d in (-0.5, 0, 10, 696)]
    model = read_density_table(table(heading + "".join(rows)))
    np.testing.assert_allclose(standard_density(model, DEPTHS), np.exp(DEPTHS / 5), rtol=1e-6)
