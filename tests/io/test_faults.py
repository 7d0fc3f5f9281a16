import errno

import pytest
import zarr

import distrecon
from distrecon.io import read_errors as faults
from tests.scans import in_memory, relative_error


@pytest.fixture
def failing(tmp_path, monkeypatch):
    """Return a dataset, and the list of the errors that its next reads will raise."""
    data, errors = distrecon.import_scan(in_memory(), tmp_path / "d.zarr")["path"], []
    read = zarr.Array.get_basic_selection

    def flaky(array, selection, **options):
        if errors and selection[0] == 3:
            raise errors.pop()
        return read(array, selection, **options)

    monkeypatch.setattr(zarr.Array, "get_basic_selection", flaky)
    monkeypatch.setattr(faults.time, "sleep", lambda _: None)
    return data, errors


def test_a_read_that_fails_a_few_times_is_tried_again(failing):
    data, errors = failing
    expected = distrecon.reconstruct(data, iterations=2).volume.values
    errors += 4 * [OSError(errno.EIO, "Input/output error")]
    assert relative_error(distrecon.reconstruct(data, iterations=2).volume.values, expected) == 0
    assert not errors


def test_a_read_that_keeps_failing_ends_the_run(failing):
    data, errors = failing
    errors += 9 * [TimeoutError("timed out")]
    with pytest.raises(distrecon.RunError, match=r"d\.zarr: 5 attempts .*timed out"):
        distrecon.reconstruct(data)
    assert len(errors) == 4
