"""Run by pvpython: stores what ParaView reads from each file as JSON beside it."""

import json
import sys

import numpy as np
from paraview import servermanager, simple
from vtkmodules.util.numpy_support import vtk_to_numpy


def twist(cell):
    """How far the nodes are from an affine image of VTK's reference cell, by the cell's size."""
    x = vtk_to_numpy(cell.GetPoints().GetData())
    if len(x) == 2:
        return 0.0
    unit = np.c_[np.reshape(cell.GetParametricCoords(), (-1, 3)), np.ones(len(x))]
    return float(abs(unit @ np.linalg.pinv(unit) @ x - x).max() / np.ptp(x, axis=0).max())


for path in sys.argv[1:]:
    readers = (
        [simple.PVDReader] if path.endswith(".pvd") else [simple.XDMFReader, simple.Xdmf3ReaderS]
    )
    for make in readers:
        reader = make(**{"FileNames" if make is simple.XDMFReader else "FileName": path})
        reader.UpdatePipelineInformation()
        times, frames = reader.TimestepValues, []
        merged = simple.MergeBlocks(Input=reader)
        for t in list(times) if hasattr(times, "__len__") else [times]:
            merged.UpdatePipeline(t)
            grid = servermanager.Fetch(merged)
            data = grid.GetPointData()
            frame = {"t": t, "x": vtk_to_numpy(grid.GetPoints().GetData()).tolist()}
            for k in range(data.GetNumberOfArrays()):
                frame[data.GetArrayName(k)] = vtk_to_numpy(data.GetArray(k)).ravel().tolist()
            frame["twist"] = max(twist(grid.GetCell(k)) for k in range(grid.GetNumberOfCells()))
            frames.append(frame)
        with open(f"{path}.{make.__name__}.json", "w") as file:
            json.dump(frames, file)
