import pytest

from jaxval._errors import collect_warnings


@pytest.fixture
def write(tmp_path):
    """Write lines to a file, and give its path."""

    def write(*lines, name="data.csv", encoding="utf-8"):
        (tmp_path / name).write_bytes(("\n".join(lines) + "\n").encode(encoding))
        return tmp_path / name

    return write


@pytest.fixture(autouse=True)
def warnings():
    with collect_warnings() as sentences:
        yield sentences
