"""Imported by the fork server, so that each doomed job starts with its kernels loaded."""

import tests.conftest  # noqa: F401  (dummy credentials)
import typicality.api  # noqa: F401
from tests.making import cloud
from typicality import ChristoffelDetector

ChristoffelDetector(2).fit(cloud(100))
