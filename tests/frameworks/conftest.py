import os

import differentiable
import pytest

# The CPU stands in for four devices. JAX reads this when it first computes.
os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=4"


@pytest.fixture
def jax_in_float64():
    config = differentiable.need("jax").config
    config.update("jax_enable_x64", True)
    yield
    config.update("jax_enable_x64", False)
