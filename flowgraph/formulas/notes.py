"""What one or several formulas take for granted, and what they leave as it stands."""


class Notes:
    """Each reason is given once, for all that it leaves.

    >>> notes = Notes()
    >>> for text in ("mean(c)", "mean(a)", "mean(b)"):
    ...     notes.leave(text, "it is so")
    >>> notes.lines()
    ['mean(a), mean(b) and mean(c) stay as they are, since it is so']
    """

    def __init__(self) -> None:
        self.assumptions: list[str] = []
        self._left: dict[str, set[str]] = {}

    def leave(self, text: str, reason: str) -> None:
        self._left.setdefault(reason, set()).add(text)

    def include(self, other: "Notes") -> None:
        self.assumptions += other.assumptions
        for reason, texts in other._left.items():
            self._left.setdefault(reason, set()).update(texts)

    def lines(self) -> list[str]:
        lines = list(dict.fromkeys(self.assumptions))
        for reason, texts in self._left.items():
            *first, last = sorted(texts)
            subject = f"{', '.join(first)} and {last} stay as they are" if first else f"{last} stays as it is"
            lines.append(f"{subject}, since {reason}")
        return lines
