"""A result for other programs: as FITS with world coordinates, or as VTK image data for ParaView."""

import json
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon import __version__
from daskrecon.errors import InputError, notify
from daskrecon.io.datasets import PathLike, open_dataset, reading
from daskrecon.io.save import FITS_SUFFIXES, check_name, check_output, drafting
from daskrecon.numerics.components import COMPONENTS
from daskrecon.schema import axes
from daskrecon.schema.stamp import check_stamp
from daskrecon.schema.units import DEGREE

_CUBE = ("component", "depth", "y", "x")
_FITS_UNITS = {"m s-1": "m/s", "1": ""}
_IMAGES = {"velocity": "V", "error": "ERROR_V", "model_velocity": "MODEL_V"}
# Each table has a row for every combination of these, and the variables that run along the last.
_TABLES = {
    "CHANNELS": ("channel",),
    "MAPS": ("target_depth", "map_component"),
    "PROFILES": ("depth", "radius"),
    "FIGURES": ("quantile",),
    "MODELS": ("model",),
}
_KEYWORDS = {
    "method": ("METHOD", "reconstruction method"),
    "periodic": ("PERIODIC", "1 for a periodic box"),
    "assumed_kernels": ("ASSUMEDK", "1 if the kernels were assumed, not inverted for"),
    "mass_conservation": ("MASSCONS", "1 if mass conservation was imposed"),
    "axisymmetric": ("AXISYMM", "1 if one axisymmetric cell was fitted"),
    "k_max": ("KMAX", "[rad/Mm] highest wavenumber recovered"),
    "format_version": ("DRFORMAT", "daskrecon format version"),
}


def export_fits(result: xr.Dataset | PathLike, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a result as FITS, a member and a component at a time.

    Parameters
    ----------
    result, path, overwrite
        A result or its path, the file to write, and whether to replace it.
        ``docs/formats.md`` lists its parts.
    """
    from astropy.io import fits

    check_output(path, overwrite=overwrite, inputs=[result])
    check_name(path, FITS_SUFFIXES, "FITS")
    if not isinstance(result, xr.Dataset):
        with open_dataset(result) as stored:
            return export_fits(stored, path, overwrite=overwrite)
    source = axes.source_of(result, "result")
    check_result(result, source)
    if "velocity_draws" in result:
        notify(f"{source}: the draws are not exported; they stay in this file.")
    grid = {dim: axes.lengths(result, dim, source) for dim in ("x", "y", "depth")}
    with drafting(path, overwrite=overwrite) as draft:
        with reading(source):
            small = result.drop_vars([n for n, v in result.data_vars.items() if "x" in v.dims]).compute()
            units = [fits.PrimaryHDU(header=_primary_header(fits, small)), *_tables(fits, small, grid)]
        fits.HDUList(units[:1]).writeto(draft)
        for name in (name for name in _IMAGES if name in result and "x" in result[name].dims):
            for label in result["component"].values:
                _write_image(
                    fits, draft, f"{_IMAGES[name]}{label}", result.sel(component=label), name, grid, source
                )
        for name in ("gap", "near_edge", "mask"):
            if name in result and set(result[name].dims) - {"member"} == {"y", "x"}:
                _write_image(fits, draft, name, result, name, grid, source)
        with fits.open(draft, mode="append") as file:
            file.extend(units[1:])
    return None


def check_result(result: xr.Dataset, source: str) -> None:
    check_stamp(result, "result", source)
    if "velocity" not in result or set(result["velocity"].dims) - {"member"} != set(_CUBE):
        raise InputError(
            source,
            f"it has no velocity on {', '.join(_CUBE)}",
            "Export a whole result of `daskrecon.reconstruct`.",
        )


def _text(value: object) -> str:
    """FITS holds printable ASCII only; all else is written as Python escapes it."""
    return str(value).encode("unicode_escape").decode("ascii")


def _primary_header(fits: Any, result: xr.Dataset) -> Any:
    header = fits.Header()
    header["CREATOR"] = f"daskrecon {__version__}"
    header["DRKIND"] = ("result", "kind of daskrecon file")
    for name, (keyword, comment) in _KEYWORDS.items():
        if name in result.attrs:
            value = np.asarray(result.attrs[name]).tolist()
            number = isinstance(value, int | float) and np.isfinite(value)
            header[keyword] = (value, comment) if number else _text(value)
    header.add_comment("Depth is positive downward, and VZ is positive upward.")
    for warning in _warnings(result):
        header.add_history(f"warning: {_text(warning)}")
    return header


def _warnings(result: xr.Dataset) -> list[str]:
    return [str(warning) for warning in json.loads(result.attrs.get("warnings", "[]"))]


def _tables(fits: Any, result: xr.Dataset, grid: dict[str, NDArray[np.float64]]) -> list[Any]:
    from astropy.table import Table

    def unit(name: str, columns: dict[str, Any]) -> Any:
        table = Table()
        for key, variable in columns.items():
            values = np.ravel(getattr(variable, "values", variable))
            plain = values.dtype.kind in "biuf"
            label = "".join(c if c.isascii() and c.isalnum() else "_" for c in key).upper()[:60]
            table[label] = values if plain else np.array([_text(v) for v in values], dtype="S")
        made = fits.BinTableHDU(table, name=name)
        for index, variable in enumerate(columns.values(), 1):
            if units := _units(variable):
                made.header[f"TUNIT{index}"] = units
        return made

    def on(dims: tuple[str, ...], *along: str) -> dict[str, xr.Variable]:
        sizes = {dim: result.sizes[dim] for dim in dims if dim in result.dims}
        labels = {dim: result[dim].variable for dim in sizes}
        own = {str(n): v for n, v in result.variables.items() if set(v.dims) <= sizes.keys()}
        wanted = {n: v for n, v in own.items() if not along or set(along) & set(v.dims)}
        return {name: v.set_dims(sizes) for name, v in {**labels, **wanted}.items()}

    tables = [unit("DEPTHS", on(("member", "component", "depth"), "component", "depth"))]
    if members := on(("member",)):
        tables.append(unit("MEMBERS", members))
    tables += [
        unit(n, on(("member", *dims), dims[-1])) for n, dims in _TABLES.items() if dims[-1] in result.dims
    ]
    tables.append(unit("WARNINGS", {"text": np.array(_warnings(result), dtype=str)}))
    names = [name for name in result.attrs if name != "warnings"]
    tables.append(unit("SETTINGS", {"name": names, "value": [str(result.attrs[name]) for name in names]}))
    uneven = [(dim, values) for dim, values in grid.items() if even_step(values) is None]
    if uneven:
        columns = [
            fits.Column(d.upper(), f"{v.size}D", "Mm", dim=f"(1,{v.size})", array=v[None, :, None])
            for d, v in uneven
        ]
        tables.append(fits.BinTableHDU.from_columns(columns, name="WCS-TAB"))
    return tables


def _units(variable: object) -> str:
    units = getattr(variable, "attrs", {}).get("units", "")
    return _text(_FITS_UNITS.get(units, units))[:60]


def even_step(values: NDArray[np.float64]) -> float | None:
    """The step of an even axis, or None."""
    if values.size == 1:
        return 1.0
    step = axes.spacing(values)
    even = np.abs(values - values[0] - step * np.arange(values.size)).max() <= 1e-4 * abs(step)
    return step if even else None


def _world(dims: list[str], grid: dict[str, NDArray[np.float64]]) -> dict[str, Any]:
    keys: dict[str, Any] = {"WCSAXES": len(dims)}
    for n, dim in enumerate(reversed(dims), 1):
        axis: dict[str, Any] = {"CTYPE": dim.upper(), "CRPIX": 1.0, "CRVAL": 1.0, "CDELT": 1.0}
        if dim in grid:
            axis["CUNIT"] = "Mm"
            if (step := even_step(grid[dim])) is not None:
                axis |= {"CRVAL": float(grid[dim][0]), "CDELT": step}
            else:
                axis["CTYPE"] = f"{dim.upper()[:4]:-<4}-TAB"
                keys |= {f"PS{n}_0": "WCS-TAB", f"PS{n}_1": dim.upper()}
        keys |= {f"{key}{n}": value for key, value in axis.items()}
    return keys


def _heliographic(data: xr.Dataset, grid: dict[str, NDArray[np.float64]]) -> dict[str, Any]:
    """The world system H, in Postel's projection about x = y = 0, if all members share that place."""
    keys: dict[str, Any] = {"WCSNAMEH": "Carrington"}
    for n, (dim, name, kind) in enumerate((("x", "longitude", "CRLN-ARC"), ("y", "latitude", "CRLT-ARC")), 1):
        places: Any = (
            np.unique(data[name].values) if name in data.coords and data[name].dtype.kind == "f" else []
        )
        if len(places) != 1 or not np.isfinite(places[0]) or not (step := even_step(grid[dim])):
            return {}
        axis = {"CTYPE": kind, "CUNIT": "deg", "CRVAL": float(places[0]), "CDELT": step / DEGREE}
        keys |= {
            f"{key}{n}H": value for key, value in (axis | {"CRPIX": 1 - float(grid[dim][0]) / step}).items()
        }
    return keys


def _write_image(
    fits: Any,
    draft: Path,
    title: str,
    data: xr.Dataset,
    name: str,
    grid: dict[str, NDArray[np.float64]],
    source: str,
) -> None:
    image = data[name].transpose("member", "model", "depth", "y", "x", missing_dims="ignore")
    dtype = np.dtype("u1" if image.dtype.kind == "b" else ">f4")
    header = fits.Header(
        {
            "XTENSION": "IMAGE",
            "BITPIX": 8 if dtype.kind == "u" else -32,
            "NAXIS": image.ndim,
            **{f"NAXIS{n}": size for n, size in enumerate(reversed(image.shape), 1)},
            "PCOUNT": 0,
            "GCOUNT": 1,
            "EXTNAME": _text(title).upper(),
            **({"BUNIT": _units(image)} if _units(image) else {}),
            **_world([str(dim) for dim in image.dims], grid),
            **_heliographic(data, grid),
        }
    )
    with fits.StreamingHDU(str(draft), header) as stream:
        for index, model in np.ndindex(image.sizes.get("member", 1), image.sizes.get("model", 1)):
            member = {"member": index, "model": model}
            with reading(source):
                values = image.isel(member, missing_dims="ignore").values.astype(dtype)
                # The result holds zeros there, which a viewer of the image would take for a measurement.
                if (
                    name in _IMAGES
                    and "recovered" in data
                    and not data["recovered"].isel(member, missing_dims="ignore")
                ):
                    values[...] = np.nan
            stream.write(np.ascontiguousarray(values))


def export_vti(result: PathLike, path: PathLike, *, overwrite: bool = False) -> None:
    """Write ``velocity`` and ``reliable`` as point data. Lengths are in Mm, and z is minus the depth."""
    check_output(path, overwrite=overwrite, inputs=[result])
    with open_dataset(result) as data:
        check_result(data, str(result))
        grid = {d: sign * axes.lengths(data, d, result) for d, sign in (("x", 1), ("y", 1), ("depth", -1))}
        steps = [even_step(np.sort(points)) for points in grid.values()]
        if None in steps or data["component"].values.tolist() != list(COMPONENTS):
            raise InputError(
                result,
                "a .vti file needs all three components on an even grid",
                "Reconstruct with evenly spaced `depths`, or export to FITS.",
            )
        if "recovered" in data and not data["recovered"].all():
            notify(
                f"{result}: a component that was not recovered is written as it is, and is no measurement."
            )
        arrays = dict(_arrays(data))
        size = 12 * int(np.prod([points.size for points in grid.values()]))
        extent = " ".join(f"0 {points.size - 1}" for points in grid.values())
        origin = " ".join(str(points.min()) for points in grid.values())
        head = [
            '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64">',
            f'<ImageData WholeExtent="{extent}" Origin="{origin}" Spacing="{" ".join(map(str, steps))}">',
            f'<Piece Extent="{extent}"><PointData Vectors={next(iter(arrays))}>',
            *(
                f'<DataArray type="Float32" Name={name} NumberOfComponents="3" format="appended" '
                f'offset="{n * (size + 8)}"/>'
                for n, name in enumerate(arrays)
            ),
            '</PointData></Piece></ImageData><AppendedData encoding="raw">_',
        ]
        sizes = {dim: data.sizes[dim] for dim in ("depth", "y", "x", "component")}
        order = {dim: np.argsort(points) for dim, points in grid.items()}
        with drafting(path, overwrite=overwrite) as draft, draft.open("wb") as file:
            file.write("\n".join(head).encode())
            for array in arrays.values():
                with reading(str(result)):
                    values = array.compute().set_dims(sizes).isel(order).values
                file.write(struct.pack("<Q", size) + values.astype("<f4").tobytes())
            file.write(b"</AppendedData></VTKFile>\n")


def _arrays(data: xr.Dataset) -> Iterator[tuple[str, xr.Variable]]:
    """Each array under its quoted name. Of several members, each has its place and its label in the name."""
    count = data.sizes.get("member", 1)
    for index in range(count):
        member = data.isel(member=index, missing_dims="ignore")
        label = f" {index} {member['member'].values}" if count > 1 else ""
        for name in (name for name in ("velocity", "reliable") if name in member):
            yield quoteattr("".join(filter(str.isprintable, name + label))), member[name].variable
