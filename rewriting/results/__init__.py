"""Inferred keys in results: the pipeline stages by which MongoDB computes them."""

from rewriting.results.find import distinct_stages, find_stages
from rewriting.results.mappings import mapping_stages
from rewriting.results.pipelines import pipeline_stages

__all__ = ["distinct_stages", "find_stages", "mapping_stages", "pipeline_stages"]
