import matplotlib
import pytensor
import pytest
from support import opt_trial

from bambi_ppdcpp.backend.sampling import NutsSampler

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def opt():
    return opt_trial()


@pytest.fixture
def interpreted():
    """Run PyTensor graphs without compiling them, for tests that evaluate them a few times."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.fixture
def no_nuts(monkeypatch):
    monkeypatch.setattr(NutsSampler, "sample", lambda *args: pytest.fail("NUTS was run"))
