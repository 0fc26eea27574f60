import pyarrow.parquet as pq
import pytest

import typicality
from tests.tables.lakes.masking import RECORDINGS, MaskedDelta, MaskedIceberg, Recorded
from tests.tables.lakes.writers import FIT, Delta, Iceberg


@pytest.fixture(params=[Delta, Iceberg])
def writer(request):
    return request.param


@pytest.fixture
def read(tmp_path):
    """The input's own columns as a run writes them, in the order of `n`."""

    def call(source, **options):
        call.result = typicality.run(source, out=tmp_path / "out", overwrite=True, **FIT | options)
        return pq.read_table(tmp_path / "out").drop_columns(["outlier_score", "is_outlier"]).sort_by("n")

    return call


@pytest.fixture
def update(tmp_path):
    return lambda source: typicality.update(source, model=tmp_path / "model", out=tmp_path / "out", **FIT)


@pytest.fixture(params=[MaskedDelta, MaskedIceberg])
def masker(request):
    return request.param


@pytest.fixture(params=RECORDINGS)
def recorded(request, tmp_path):
    return Recorded(tmp_path, request.param)
