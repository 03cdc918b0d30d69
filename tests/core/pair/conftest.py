import pytest
from splits import generated, halves, problem


@pytest.fixture(scope="session")
def tissue():
    return generated()


@pytest.fixture(scope="session")
def brain(section):
    return problem(*halves(section("xenium_mouse_brain/ctx_hp")))
