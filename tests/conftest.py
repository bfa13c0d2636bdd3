import functools

import matplotlib
import pymc
import pytensor
import pytest
from filelock import FileLock
from support import opt_trial

from bambi_ppdcpp.backend.sampling import NutsSampler

matplotlib.use("Agg")


@pytest.fixture(scope="session", autouse=True)
def one_sampler_at_a_time(tmp_path_factory):
    """Parallel test workers take turns at NUTS, which uses every core by itself."""
    lock = FileLock(tmp_path_factory.getbasetemp().parent / "sampler.lock")
    sample = pymc.sample

    @functools.wraps(sample)
    def sample_in_turn(*args, **kwargs):
        with lock:
            return sample(*args, **kwargs)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pymc, "sample", sample_in_turn)
        yield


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
