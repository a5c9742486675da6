"""A result as VTK image data, for ParaView."""

import struct
from collections.abc import Iterator
from xml.sax.saxutils import quoteattr

import numpy as np
import xarray as xr

from daskrecon.conversion.export import check_result, even_step
from daskrecon.errors import InputError, notify
from daskrecon.io.datasets import PathLike, open_dataset, reading
from daskrecon.io.save import check_output, drafting
from daskrecon.numerics.components import COMPONENTS
from daskrecon.schema import axes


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
