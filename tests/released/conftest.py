import pytest

pytest.register_assert_rewrite(*(f"tests.released.{name}" for name in ("frames", "programs", "results")))

from tests.released.programs import V1, extract_release, private_copy  # noqa: E402


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    """The command of the released source."""
    return extract_release(tmp_path_factory.mktemp("release"))


@pytest.fixture
def keys(tmp_path):
    return private_copy(V1 / "keys.json", tmp_path)
