"""What the writers for ParaView are given."""

from collections.abc import Iterable, Mapping

from ..support.arrays import Array

type Frames = Iterable[tuple[float, Mapping[str, Array]]]
"""Each time, with named arrays of degrees of freedom."""
