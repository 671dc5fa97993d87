"""Problems with known answers, and the error norms. Tests and benchmarks share them."""

from demos.regulator import Regulator
from tests.reference.finance import (
    ASIAN_CALL,
    CALL_SPREAD,
    HARD_SPREAD,
    Market,
    asian_call,
    call_spread,
    spread_payoff,
)
from tests.reference.norms import Norm, at_middle, point_values, relative_errors
from tests.reference.problems import (
    J01,
    MIXING_POINTS,
    MIXING_Q,
    MIXING_R,
    Reference,
    area,
    bubble,
    disc_eigenvalues,
    girsanov,
    ground_state,
    mixing,
    sine_basis,
    three_noises,
    wave,
)
