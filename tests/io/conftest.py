import pytest


@pytest.fixture
def write(tmp_path):
    """Return a function that puts text or bytes in a file, whose name says nothing of them."""

    def to_file(content, name="table"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return to_file
