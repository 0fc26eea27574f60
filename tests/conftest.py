import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent

# Without these, an S3 client would go looking for credentials at a cloud metadata address.
os.environ.update(
    AWS_ACCESS_KEY_ID="testing",
    AWS_SECRET_ACCESS_KEY="not-a-real-secret",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_EC2_METADATA_DISABLED="true",
)


def unavailable(reason):
    """Skip a test for want of something outside the project, except in CI, where it must be there."""
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


@pytest.fixture(scope="session")
def shared():
    folder = Path(os.environ.get("TYPICALITY_SHARED", ROOT.parent / "shared"))
    if not (folder / "reference").is_dir():
        unavailable("the reference data is missing: set TYPICALITY_SHARED")
    return folder


@pytest.fixture
def cli(tmp_path):
    """Run the command line as its own process, in the test's folder."""

    def call(*args, **options):
        command = [sys.executable, "-m", "typicality", *map(str, args)]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300, **options)

    return call
