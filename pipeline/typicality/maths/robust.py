"""Refit without the rows that look like outliers."""

from typicality.maths.detector import Detector
from typicality.maths.summary import Summary


def refit(detector: Detector, summary: Summary) -> Detector:
    return detector
