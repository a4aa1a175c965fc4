"""What an algorithm has to say about a run."""

from dataclasses import dataclass, field

_MOST_LINES = 20


@dataclass
class Notes:
    lines: list[str] = field(default_factory=list)
    figures: dict[str, int] = field(default_factory=dict)
    """The numbers in the lines, for programs that read summary.json."""

    def add(self, text: str, **figures: int) -> None:
        """A line that comes again at a later re-plan is kept once."""
        if str(text) not in self.lines and len(self.lines) < _MOST_LINES:
            self.lines.append(str(text))
        self.figures.update(figures)
