from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import settings

import dolfinx_bspde as bspde

settings.register_profile("quick", derandomize=True, max_examples=12, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def disc():
    return bspde.domains.disk(MPI.COMM_WORLD, h=0.05)


@pytest.fixture(scope="session")
def disc_basis(disc):
    return bspde.eigenbasis(disc, 59)


@pytest.fixture(scope="session")
def small_basis():
    return bspde.eigenbasis(bspde.domains.disk(MPI.COMM_WORLD, h=0.12), 17)


@pytest.fixture(scope="session")
def sines():
    return bspde.eigenbasis(bspde.domains.interval(MPI.COMM_WORLD, length=np.pi, h=0.05), 3)
