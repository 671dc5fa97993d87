"""Solves the random field problems from meshes of a few cells, which the solver has to refine.

`python -m tests.accuracy.refinement_study FIRST COUNT` prints the figures, and fails if a promise
is broken.
"""

from functools import partial

from tests.accuracy.field_study import promises, run
from tests.helpers.studies import conduct
from tests.reference.random_fields import COARSE_CELLS

if __name__ == "__main__":
    conduct(__doc__, partial(run, cells=COARSE_CELLS, refine=True), promises)
