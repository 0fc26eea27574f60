import shutil

import numpy as np
import pytest

import typicality
from tests.conftest import ROOT
from tests.making import KDD, cloud, column, table_of, textbook_scores, write
from typicality import InputError

X = np.exp(cloud(500))
JOB = '# Größe\ninput = "in.parquet"\nout = "out"\ndegree = 2\ncontamination = 0.1\n[transform]\nb = "log"\n'


@pytest.fixture
def job(tmp_path):
    write(tmp_path / "in.parquet", table_of(X))
    (tmp_path / "job.toml").write_text(JOB)
    return tmp_path / "job.toml"


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r")])
def test_paths_are_relative_to_the_file_and_the_transform_may_differ_by_column(job, tmp_path, encoding, newline):
    job.write_text(JOB, encoding=encoding, newline=newline)
    assert typicality.run(config=job).rows_flagged == 50
    expected = textbook_scores(np.c_[X[:, 0], np.log(X[:, 1] + 0.1), X[:, 2]], 2)
    np.testing.assert_allclose(column(tmp_path / "out"), expected, rtol=1e-8)


def test_flags_override_the_file_and_one_rule_replaces_another(job, tmp_path, cli):
    assert cli("run", "--config", job, "--top", 7, "--degree", 1, "--out", "other").returncode == 0
    assert column(tmp_path / "other", "is_outlier").sum() == 7
    assert column(tmp_path / "other").mean() == pytest.approx(4)


def test_environment_variables_are_expanded(job, tmp_path, monkeypatch):
    job.write_text('input = "$NAME.parquet"\nout = "${UNSET:-cost}$$"\ndegree = "${DEGREE}"')
    monkeypatch.setenv("NAME", "in")
    with pytest.raises(InputError, match=r'"degree" in .* variable DEGREE'):
        typicality.run(config=job)
    monkeypatch.setenv("DEGREE", "1")
    typicality.run(config=job)
    assert column(tmp_path / "cost$").mean() == pytest.approx(4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("contamnation = 0.1", 'unknown key "contamnation". Did you mean "contamination"'),
        ("degree = 2.5", '"degree" in .* must be a whole number'),
        ("degree = true", "must be a whole number"),
        ('robust = "maybe"', "must be true or false"),
        ("features = [1]", "must be a list of different names"),
        ("degree = ", "not valid TOML"),
        ("by = “g”", "typographic character"),
        ('input = "in.parquet"\nout = "o"\n[transform]\nz = "log"', 'transform names "z"'),
    ],
)
def test_mistakes_are_named(job, text, message):
    job.write_text(text)
    with pytest.raises(InputError, match=message):
        typicality.run(config=job)


def test_an_unknown_keyword_is_named(job):
    with pytest.raises(InputError, match=r'no option "degre". Did you mean "degree"'):
        typicality.run(config=job, degre=2)


def test_the_shipped_job_files_work(tmp_path):
    for folder in ("conf", "data"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    typicality.run(config=tmp_path / "conf/sample.toml")
    assert column(tmp_path / "out/sample", "is_outlier")[column(tmp_path / "out/sample", "planted")].mean() > 0.9
    assert typicality.update(config=tmp_path / "conf/nightly.toml").rows_flagged == 30
    assert typicality.update(config=tmp_path / "conf/nightly.toml").rows_read == 0
    write(tmp_path / "out/kdd/shards/part.parquet", {**dict(zip(KDD, X.T, strict=True)), "service": ["http"] * 500})
    assert typicality.run(config=tmp_path / "conf/kdd.toml").mean_score == pytest.approx(20)
