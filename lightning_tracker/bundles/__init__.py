"""Fibre bundles in tracer sections, after Sundaresan et al. 2022. Validated on simulation only."""

from lightning_tracker.bundles.api import Bundle, Detection, Filters, detect_bundles

__all__ = ["Bundle", "Detection", "Filters", "detect_bundles"]
