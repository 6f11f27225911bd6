import pytest

from bamcafe_ext.data.tables import read_table


@pytest.fixture
def read(tmp_path):
    """Write text or bytes to a file, and read it as a table."""

    def write_and_read(content, **overrides):
        path = tmp_path / "record.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **overrides)

    return write_and_read
