"""Formula text, and errors that underline a place in it."""

from __future__ import annotations

import re
from dataclasses import dataclass

from aplm.errors import FormulaError

QUOTED = r"""`[^`]*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_CONTEXT = 36


@dataclass(frozen=True)
class Span:
    """A stretch of a formula."""

    formula: str
    start: int
    end: int

    @property
    def text(self) -> str:
        """The stretch itself."""
        return self.formula[self.start : self.end]

    def part(self, start: int, end: int) -> Span:
        """Return a stretch inside this one, without its outer spaces."""
        text = self.text[start:end]
        start += self.start + len(text) - len(text.lstrip())
        return Span(self.formula, start, start + len(text.strip()))

    def skeleton(self) -> str:
        """Return ASCII of the same length, with quoted text and foreign letters blanked out."""
        text = re.sub(QUOTED, lambda match: "_" * len(match[0]), self.text, flags=re.DOTALL)
        return re.sub(r"[^\x20-\x7e]", "_", re.sub(r"\s", " ", text))

    def error(self, message: str) -> FormulaError:
        """Return an error that shows the formula around this stretch."""
        first = max(0, self.start - _CONTEXT)
        last = min(len(self.formula), self.end + _CONTEXT)
        before = "..." * (first > 0) + self.formula[first : self.start]
        line = before + self.formula[self.start : last] + "..." * (last < len(self.formula))
        line = re.sub(r"\s", " ", line)
        marks = " " * len(before) + "^" * max(1, self.end - self.start)
        return FormulaError(f"{message}\n    {line}\n    {marks}")
