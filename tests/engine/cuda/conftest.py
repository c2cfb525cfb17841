import shutil

import pytest
import torch
from engine.cuda import stand_in as imitation

from difffilter.engine.cuda import gpu as real
from difffilter.engine.cuda import library


@pytest.fixture(scope="session")
def header():
    return imitation.from_wheel("nvidia-cuda-runtime", "cuda.h") or pytest.skip("needs nvidia-cuda-runtime")


@pytest.fixture(scope="session")
def stand_in_library(header, tmp_path_factory):
    if not shutil.which("gcc"):
        pytest.skip("needs gcc")
    return str(imitation.build(tmp_path_factory.mktemp("driver"), header))


@pytest.fixture(scope="session")
def stand_in(stand_in_library):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(library, "PATH", stand_in_library)
        return imitation.StandIn(1)


@pytest.fixture(params=["stand-in", "real"])
def gpu(request):
    if request.param == "stand-in":
        return request.getfixturevalue("stand_in")
    if not torch.cuda.is_available() or torch.version.hip:
        pytest.skip("needs an NVIDIA GPU")
    return real.gpu_at(0)
