"""Each kind of step, solver and transform, compiled as a user's would be, and in float32."""

import pytest
from as_users_do import CASES
from helpers import output_of, start_python


@pytest.mark.parametrize("case", [case.__name__ for case in CASES])
def test_it_gives_the_known_answer(case):
    output_of(start_python("tests/as_users_do.py", case, XLA_FLAGS=""))
