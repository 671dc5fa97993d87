"""Where Abaqus puts nodes: in local coordinate systems, and in instances that are moved."""

import numpy as np
from scipy.spatial.transform import Rotation

from ...support.arrays import Array
from .abaqus_cards import Card


def node_coordinates(card: Card, system: Card | None) -> tuple[Array, Array]:
    """The numbers and places of a *NODE card's nodes, under the last *SYSTEM."""
    table = card.numbers(4)
    x, kind = table[:, 1:], card.options.get("SYSTEM", "R").upper()
    if kind in ("C", "S"):
        radius, angle, height = x[:, 0], np.radians(x[:, 1]), x[:, 2]
        if kind == "S":
            elevation = np.radians(height)
            radius, height = radius * np.cos(elevation), radius * np.sin(elevation)
        x = np.c_[radius * np.cos(angle), radius * np.sin(angle), height]
    if system is not None and system.lines:
        origin, on_axis, *in_plane = system.numbers(6).reshape(-1, 3)
        has_axis = len(next(system.rows())) > 3
        first = on_axis - origin if has_axis else np.array([1.0, 0, 0])
        third = np.cross(first, in_plane[0] - origin) if in_plane else np.array([0, 0, 1.0])
        second = np.cross(third, first)
        axes = np.array([np.cross(second, third), second, third])
        x = origin + x @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))
    return table[:, 0].astype(np.int64), x


def positioned(x: Array, instance: Card) -> Array:
    """Shifted, and then turned about an axis through two points."""
    for row in instance.numbers(7):
        if row[6]:
            axis = (row[3:6] - row[:3]) / np.linalg.norm(row[3:6] - row[:3])
            x = row[:3] + Rotation.from_rotvec(row[6] * axis, degrees=True).apply(x - row[:3])
        elif not row[3:].any():
            x = x + row[:3]
    return x
