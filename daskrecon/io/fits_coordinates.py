"""The coordinates along the axes of a FITS image, after the papers on its world coordinate system.

Astropy gives the turn of a projection. The rest is put together here, because astropy applies CROTA to
celestial axes only, drops the CDELT of a third axis beside a CD for two, and refuses units such as Degree.
"""

import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskrecon.errors import InputError
from daskrecon.schema.units import says_sine, unit_in

_ANGLES = ("CROTA2", "CROTA1", "CROTA")
_SKEW = 2e-4  # radians


def _turn(degrees: float, size: int) -> NDArray[np.float64]:
    matrix, (cosine, sine) = np.eye(size), (f(math.radians(degrees)) for f in (math.cos, math.sin))
    matrix[:2, :2] = np.array([[cosine, -sine], [sine, cosine]])[:size, :size]
    return matrix


@dataclass
class World:
    """A header's keywords and their comments. Pixel axes and world axes count from 1, as they do there."""

    source: str
    keys: dict[str, Any]
    comments: dict[str, str]
    shape: tuple[int, ...]  # NAXIS1 first

    def kind(self, n: int) -> str:
        return str(self.keys.get(f"CTYPE{n}", "")).strip()

    def number(self, key: str, default: float = 0.0) -> float:
        return float(self.keys.get(key, default))

    def _elements(self, name: str) -> dict[tuple[int, int], float]:
        """Those of PC or CD, also in the spellings of the drafts: PC001002 and PC01_02."""
        found = ((re.fullmatch(rf"{name}(?:0?(\d)_0?(\d)|00(\d)00(\d))", key), key) for key in self.keys)
        pairs = {(int(m[1] or m[3]) - 1, int(m[2] or m[4]) - 1): self.number(key) for m, key in found if m}
        return {pair: value for pair, value in pairs.items() if 0 <= min(pair) <= max(pair) < len(self.shape)}

    @cached_property
    def matrix(self) -> NDArray[np.float64]:
        """The step of each world axis (rows) along each pixel axis: from PC, or else CD, or else CROTA."""
        size, pc, cd = len(self.shape), self._elements("PC"), self._elements("CD")
        steps = np.array([self.number(f"CDELT{n}", 1) for n in range(1, size + 1)])
        matrix = np.eye(size) if pc else np.diag(steps)
        if not pc:
            matrix[[row for row, _ in cd]] = 0
        for pair, value in (pc or cd).items():
            matrix[pair] = value
        if pc:
            matrix *= steps[:, None]
        elif not cd:
            matrix = _turn(next(filter(None, map(self.number, _ANGLES)), 0), size) @ matrix
        return _turn(self._turn_of_the_pole(), size) @ matrix

    def _turn_of_the_pole(self) -> float:
        """The angle by which LONPOLE turns a projection about its reference point."""
        if not {"LONPOLE", "PV1_3"} & self.keys.keys() or not re.fullmatch(r"..LN-[A-Z]{3}", self.kind(1)):
            return 0
        from astropy.wcs import WCS

        wanted = r"(CTYPE|CRVAL)[12]|L(ON|AT)POLE|PV[12]_\d+"
        sphere = WCS({key: value for key, value in self.keys.items() if re.fullmatch(wanted, key)}, fix=False)
        start, end = sphere.wcs_pix2world([[0, 0], [1e-4, 0]], 1)
        east = math.remainder(end[0] - start[0], 360) * math.cos(math.radians(start[1]))
        return round(math.degrees(math.atan2(end[1] - start[1], east)), 2)

    def along(self, pixel_axis: int) -> int | None:
        """The world axis that runs along a pixel axis; None if the image is turned by no multiple of 90°."""
        rows = np.abs(self.matrix)
        used = rows > _SKEW * rows.max(axis=1, keepdims=True)
        found = np.flatnonzero(used[:, pixel_axis - 1])
        return int(found[0]) + 1 if found.size == 1 and used[found[0]].sum() == 1 else None

    @property
    def turned(self) -> bool:
        """Whether the pixels are turned, and not merely listed in another direction."""
        steps = [self.number(f"CDELT{n}", 1) for n in (1, 2)]
        return len(self.shape) > 1 and (
            self.along(1) == 2 or bool((np.diag(self.matrix)[:2] * steps < 0).all())
        )

    def fault(self, pixel_axis: int) -> str:
        """Why the coordinate along a pixel axis is no distance along a row of pixels on the Sun."""
        if (n := self.along(pixel_axis)) is None:
            if not self.matrix[:, pixel_axis - 1].any():
                return f"the header gives NAXIS{pixel_axis} a step of 0"
            angle = math.degrees(math.atan2(self.matrix[1, 0], self.matrix[0, 0]))
            return (
                f"the image is rotated or skewed: NAXIS1 points {angle:.4g} degrees from the first world axis"
            )
        pair = (n - 1, pixel_axis - 1)
        stated = self._elements("CD").get(pair, self.matrix[pair])
        if f"CDELT{n}" not in self.keys and not math.isclose(stated, self.matrix[pair], rel_tol=1e-4):
            return "PC and CD give different steps"
        if self.kind(n).upper().startswith("HPL"):
            return f"CTYPE{n} = {self.kind(n)} is an angle on the sky, not a distance on the Sun"
        if self.kind(n).upper().endswith("-LOG"):
            return f"CTYPE{n} = {self.kind(n)} is logarithmic"
        return ""

    def units(self, n: int) -> str:
        if stated := self.keys.get(f"CUNIT{n}"):
            return str(stated)
        remarks = [self.comments.get(f"{key}{n}", "") for key in ("CDELT", "CRVAL", "CTYPE", f"CD{n}_")]
        if any(map(says_sine, [self.kind(n), *remarks[:2]])):
            return "sine latitude"
        if stated := next(filter(None, map(unit_in, [*remarks, self.kind(n)])), ""):
            return stated
        # Synoptic maps give the step in sine latitude, which is 57 times smaller than the standard's degrees.
        steps = np.abs(self.matrix).max(axis=1)
        if re.fullmatch(r"(?i)..LT-CEA", self.kind(n)) and 8 * steps[n - 1] < steps[:2].max():
            return "sine latitude"
        return "deg" if re.match(r"(?i)(cr|hg)l[nt]", self.kind(n)) else ""

    def has_step(self, n: int) -> bool:
        """Whether the header gives a scale. It may leave a step of 1 to the default, if it names the unit."""
        scaled = any(row == n - 1 for row, _ in self._elements("CD")) or f"CDELT{n}" in self.keys
        placed = f"CRVAL{n}" in self.keys or any(row == n - 1 for row, _ in self._elements("PC"))
        return scaled or (placed and f"CUNIT{n}" in self.keys)

    def values(self, pixel_axis: int, n: int, file: Any) -> NDArray[np.float64] | None:
        """The world coordinate `n` at each pixel. CRPIX and CRVAL are 0 by default."""
        size, start = self.shape[pixel_axis - 1], self.number(f"CRVAL{n}")
        offsets = self.matrix[n - 1, pixel_axis - 1] * (
            np.arange(1, size + 1) - self.number(f"CRPIX{pixel_axis}")
        )
        if self.kind(n).endswith("-TAB"):
            return self._looked_up(n, start + offsets, file)
        if size == 1 and f"CRVAL{n}" in self.keys and not {f"CDELT{n}", f"CRPIX{n}"} & self.keys.keys():
            return np.array([start])
        return start + offsets if self.has_step(n) else None

    def _looked_up(self, n: int, index: NDArray[np.float64], file: Any) -> NDArray[np.float64]:
        """The coordinate array, interpolated at `index` or at its place in the index vector."""
        table = file[self.keys[f"PS{n}_0"], int(self.number(f"PV{n}_1", 1))]
        values = np.ravel(table.data[self.keys[f"PS{n}_1"]]).astype(float)
        if unit := table.columns[self.keys[f"PS{n}_1"]].unit:
            self.keys.setdefault(f"CUNIT{n}", unit)
        vector = self.keys.get(f"PS{n}_2")
        listed = np.ravel(table.data[vector]).astype(float) if vector else np.arange(1.0, values.size + 1)
        if (
            listed.size != values.size
            or index.min() < listed.min() - 1e-6
            or index.max() > listed.max() + 1e-6
        ):
            raise InputError(
                self.source,
                f"the table of axis {n} does not cover its pixels",
                f"Check CRPIX{n}, CRVAL{n} and CDELT{n}.",
            )
        return np.interp(index, np.sort(listed), values[np.argsort(listed)])
