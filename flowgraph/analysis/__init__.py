"""What an editor needs to know of a text, also of a faulty one. The browser page and the language server share this."""

from flowgraph.analysis.colours import Colour
from flowgraph.analysis.completion import Completion, Completions
from flowgraph.analysis.document import Analysis
from flowgraph.analysis.drafts import DraftStore
from flowgraph.analysis.hover import Hover
from flowgraph.analysis.outline import OutlineItem
from flowgraph.analysis.problems import Problem, QuickFix
from flowgraph.analysis.spans import Edit, TextSpan, edited

__all__ = [
    "Analysis",
    "Colour",
    "Completion",
    "Completions",
    "DraftStore",
    "Edit",
    "Hover",
    "OutlineItem",
    "Problem",
    "QuickFix",
    "TextSpan",
    "edited",
]
