import pytest

from tests.batches.nights import DAYS, JOB, Feed, night


@pytest.fixture(scope="package")
def restore(tmp_path_factory):
    def with_one_blank(date):
        table = night(date)
        return table.assign(wind=table.wind.mask((table.index == 5) & (date == DAYS[3])))

    return Feed(tmp_path_factory.mktemp("feed"), check=True, **JOB).start(with_one_blank).restorable()


@pytest.fixture
def feed(restore):
    """Sixteen sound nights, fitted by the tutorial's job."""
    return restore()
