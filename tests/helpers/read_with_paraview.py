"""Run by pvpython: stores what ParaView reads from each file as JSON beside it."""

import json
import sys

from paraview import servermanager, simple
from vtkmodules.util.numpy_support import vtk_to_numpy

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
            frames.append(frame)
        with open(f"{path}.{make.__name__}.json", "w") as file:
            json.dump(frames, file)
