"""The three problem families of the paper, and the rows of its tables."""

from problems.families import FAMILIES, Instance, generate
from problems.tables import Published, Row, rows

__all__ = ["FAMILIES", "Instance", "Published", "Row", "generate", "rows"]
