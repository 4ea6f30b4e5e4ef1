import pytest

import malgpro


@pytest.fixture(scope="session")
def fit():
    """A few fixed steps on a small problem."""

    def run(iterations, *callbacks, problem=None, **options):
        settings = {"dt": 0.25, "lr": 0.01, "batch_size": 32, "tolerance": 0, "max_iterations": iterations, **options}
        with pytest.warns(malgpro.MalgproWarning):
            return malgpro.solve(problem or malgpro.problems.BlackScholes(), callbacks=callbacks, **settings)

    return run
