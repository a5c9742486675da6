"""Programs and files from a release keep working, and imports point down the layers."""

import ast
import graphlib
import inspect
import json
import re
import shutil
from operator import attrgetter
from pathlib import Path

import pytest
import xarray as xr
from matplotlib.figure import Figure

import daskrecon
from daskrecon.cli.main import build_parser
from tests import cases

RELEASED = Path(__file__).parent / "released"
LAYERS = [
    {"cli"},
    {"report", "analysis", "synthetic", "conversion"},
    {"campaign"},
    {"waves"},
    {"cluster"},
    {"pipeline"},
    {"io", "schema"},
    {"numerics"},
]


def interface():
    """For each public function its parameters, and for each command its flags."""
    found = {}
    for module, prefix in ((daskrecon, ""), (daskrecon.plots, "plots.")):
        for name in module.__all__:
            value = getattr(module, name)
            parameters = inspect.signature(value).parameters.values() if inspect.isfunction(value) else ()
            found[prefix + name] = [
                p.name if p.kind == p.KEYWORD_ONLY else f"{n}: {p.name}" for n, p in enumerate(parameters)
            ]
    for name, command in build_parser()._subparsers._group_actions[0].choices.items():
        found[f"daskrecon {name}"] = list(command._option_string_actions)
    return found


@pytest.mark.parametrize("listed", sorted(RELEASED.glob("interface*.json")), ids=lambda path: path.stem)
def test_nothing_released_has_left_the_interface(listed):
    now = interface()
    for name, words in json.loads(listed.read_text()).items():
        # Where ``**options`` stands among the keywords makes no difference to a caller.
        before, after = (
            {re.sub(r"^\d+: (?=(options|parameters)$)", "", w) for w in some} for some in (words, now[name])
        )
        assert before <= after, name


def assert_repeats(stored, data, kernels, **inputs):
    old = xr.load_dataset(stored)
    new = daskrecon.reconstruct(data, kernels, depths=old.depth, **inputs)
    assert set(old.variables) <= set(new.variables)
    assert cases.distance(new.velocity, old.velocity) < 0.01


@pytest.mark.parametrize("folder", sorted(RELEASED.glob("format-*")), ids=lambda folder: folder.name)
def test_stored_files_still_work(folder, tmp_path):
    maps, kernels, spectra, prior, stored = (
        folder / f"{n}.nc" for n in ("maps", "kernels", "spectra", "prior", "result")
    )
    assert_repeats(stored, maps, kernels, spectra=spectra, prior=prior)
    assert daskrecon.derive(stored).divergence.notnull().all()
    daskrecon.write_report(stored, tmp_path / "report.html")
    assert (tmp_path / "report.html").stat().st_size > 10_000


def test_no_released_default_has_changed():
    for name, defaults in json.loads((RELEASED / "errors-1/defaults.json").read_text()).items():
        parameters = inspect.signature(attrgetter(name)(daskrecon)).parameters
        assert {key: repr(parameters[key].default) for key in defaults} == defaults, name


@pytest.mark.parametrize("method", ["optimal", "wiener", "sola"])
def test_default_settings_give_the_released_noise_and_error(method):
    old = xr.load_dataset(RELEASED / f"errors-1/{method}.nc")
    new = daskrecon.reconstruct(
        RELEASED / "format-1/maps.nc", RELEASED / "format-1/kernels.nc", method=method
    )
    assert json.loads(new.settings) == json.loads(old.settings)
    for name in ("noise", "rms"):
        assert cases.distance(new[name], old[name]) < 0.02, name
    if "error" in old:  # The stored error holds too little for the mean flow.
        assert ((new.error**2 - new.mean_flow_error**2) ** 0.5 < 1.02 * old.error).all()
        assert (new.error > 0.98 * old.error).all()


def test_stored_travel_times_operators_and_covariances_still_work():
    times, operator, noise, prior, stored = (
        RELEASED / f"times-1/{name}.nc" for name in ("times", "operator", "noise", "prior", "result")
    )
    assert_repeats(stored, times, operator, noise=noise, prior=prior)


@pytest.mark.parametrize("name", ["times", "hmi"])
def test_stored_times_still_give_their_own_kernels_and_noise(name):
    times, stored = (RELEASED / f"measured-1/{name}{end}.nc" for end in ("", "-result"))
    prior = daskrecon.fit_prior(times)
    if name == "times":  # The stored cube had its edges filled under a prior without any flow.
        prior = prior.assign(weight=0 * prior.weight, mean_power=0 * prior.mean_power).assign_attrs(k_max=0.0)
    assert_repeats(stored, times, None, method="sola", wanted_noise=100, prior=prior)


def test_a_stored_estimator_still_gives_its_cube(tmp_path):
    shutil.unpack_archive(RELEASED / "figures-1/estimator.zarr.zip", tmp_path / "estimator.zarr")
    new = daskrecon.apply_estimator(tmp_path / "estimator.zarr", RELEASED / "format-1/maps.nc").compute()
    old = xr.load_dataset(RELEASED / "figures-1/estimator-result.nc")
    assert set(old.variables) <= set(new.variables)
    assert cases.distance(new.velocity, old.velocity) < 0.01


def test_stored_spectra_and_lagged_cells_still_give_their_figures():
    power, cells = (RELEASED / f"figures-1/{name}.nc" for name in ("power", "cells"))
    axes = daskrecon.plots.flow_spectrum(power, ax=Figure().subplots())
    assert axes.get_legend_handles_labels()[1] == ["1 Mm", "3 Mm"]
    table = daskrecon.cell_table(cells)
    assert table.lag.values.tolist() == [0, 1]
    assert table.peak_outflow.values == pytest.approx([381.76, 275.96], abs=0.01)


def test_stored_mean_flows_are_still_combined_and_listed():
    folder = RELEASED / "means-1"
    old = xr.load_dataset(folder / "bands.nc")
    new = daskrecon.member_mean(folder / "tiles.nc", group_by="latitude")
    assert set(old.variables) <= set(new.variables)
    assert (abs(new.mean_flow - old.mean_flow) < 0.2 * old.mean_flow_error).all()
    assert daskrecon.mean_flow_table(old).rotation_rate.notnull().all()


def test_a_stored_prior_with_a_mean_flow_and_a_stored_stress_still_hold():
    maps, kernels = (RELEASED / f"format-1/{name}.nc" for name in ("maps", "kernels"))
    assert_repeats(RELEASED / "means-1/result.nc", maps, kernels, prior=RELEASED / "means-1/prior.nc")
    old = xr.load_dataset(RELEASED / "means-1/power.nc")
    new = daskrecon.flow_spectrum(maps, kernels, depths=old.depth)
    assert set(old.variables) <= set(new.variables)
    assert (abs(new.stress - old.stress) < 0.2 * old.stress_error).all()


def test_imports_point_down():
    package = Path(daskrecon.__file__).parent
    for height, names in enumerate(LAYERS):
        banned = {f"daskrecon.{name}" for layer in LAYERS[:height] for name in layer}
        banned |= {"dask", "distributed"} if height >= 6 else set()
        banned |= {"xarray"} if height == 7 else set()
        banned |= (
            {"daskrecon.numerics", "daskrecon.pipeline", "daskrecon.schema", "xarray"}
            if "cluster" in names
            else set()
        )
        for path in (p for name in names for p in (package / name).rglob("*.py")):
            for node in ast.walk(ast.parse(path.read_text())):
                modules = (
                    [a.name for a in node.names]
                    if isinstance(node, ast.Import)
                    else [getattr(node, "module", None)]
                )
                for module in filter(None, modules):
                    assert not any(f"{module}.".startswith(f"{b}.") for b in banned), (
                        f"{path} imports {module}"
                    )


def test_no_imports_form_a_circle():
    package, imports = Path(daskrecon.__file__).parent, {}
    for path in package.rglob("*.py"):
        nodes = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        names = {
            name for node in nodes for a in node.names for name in (node.module, f"{node.module}.{a.name}")
        }
        imports[".".join(path.relative_to(package.parent).with_suffix("").parts)] = names
    assert "daskrecon.reconstruction" in graphlib.TopologicalSorter(imports).static_order()
