"""What a test reads off a mesh."""

import dolfinx
import numpy as np
import ufl

import dolfinx_bspde as bspde
from dolfinx_bspde.geometry.tags import find_group

SQUARE = 2 * np.pi**2


def lowest(data, **options):
    return bspde.eigenbasis(data, 1, **options).eigenvalues[0]


def measure(data, kind="dx", tags=None, tag="everywhere"):
    dx = ufl.Measure(kind, domain=data.mesh, subdomain_data=tags)
    return data.mesh.comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(1 * dx(tag))))


def middles(data, key, codim=0):
    """Of the cells or facets in a group."""
    dim = data.mesh.topology.dim - codim
    data.mesh.topology.create_connectivity(dim, data.mesh.topology.dim)
    return dolfinx.mesh.compute_midpoints(data.mesh, dim, find_group(data, dim, key, "the test"))


def bounds(data):
    x = data.mesh.geometry.x
    return [x.min(axis=0), x.max(axis=0)]
