"""Messages in the command line's own terms: a remedy is named by its option."""

import re
import warnings
from collections.abc import Container, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from glmact.core.errors import GlmactError, warn
from glmact.report import Document, Finding, Summary

_METHODS = {
    "ChainLadder": "chainladder",
    "ReserveGLM": "glm",
    "BornhuetterFerguson": "bornhuetter-ferguson",
    "CapeCod": "cape-cod",
    "ExpectedLoss": "expected-loss",
    "FrequencySeverity": "frequency-severity",
    "BerquistSherman": "berquist-sherman",
    "DynamicReserve": "dynamic",
    "LogLinearReserve": "loglinear",
}
#: Each Python remedy as a regular expression, and what stands for it here, in the order applied.
_REMEDIES = {
    # Many messages name both, as in "fill_missing() (--fill-missing)".
    r"(?:tail=)?[\w.]+(?:\([^()]*\)|='\w+'|=) \((--[^()]*)\)": r"\1",
    r"\w*_\w+ \((--[^()]*)\)": r"\1",
    r"pattern=ChainLadder\(triangle, (factors=\{[^}]*\})\)": r"\1",
    r"(factors|sigma)=\{'?([^:']+)'?: ([^}]+)\}": r"--\1 \2=\3",
    r"tail=Tail\(pattern, se=\.\.\.\)": "--tail-se",
    r"Tail\(first=, last=\)": "--tail-first and --tail-last",
    r"Tail\((?:\.\.\., )?(\w+)=(?:'(\w+)')?\)": r"--tail-\1 \2",
    r"\bse='curve'": "--tail-se curve",
    r"\battachment_age\b": "--tail-attachment-age",
    r"one_year\(method='(\w+)'\)|\bmethod='(\w+)'": r"--simulation-method \1\2",
    r"(?<![\w-])level(?:=| \()": lambda match: "--risk-level " + match[0][6:].strip(),
    r"fit\(variances=\.\.\.\)": "--variances TERM=X",
    r"Triangle\.from_claims": "a claim listing (--date COLUMN)",
    r"\bat\((?:valuation)?\)": "--valuation",
    r"\bwith_exposure\(\)": "--exposures",
    r"\bsee DynamicPortfolio\b": "see --by and --pool",
    r"\bdrop_diagonals\(1\)": "--drop-diagonals 1",
    r"\bdiagnose\(\)": "--diagnostics",
    r"\bcall (?=fill_missing)": "give ",
    r"the result's unpaid\(paid\), or a ReserveReview": "--paid, or glmact review",
    r"Pattern\.from_(\w+)": lambda match: f"--pattern-form {match[1].replace('_', '-')}",
    r"Pattern\(\.\.\., grain=\)": "--pattern-grain",
    r"as a Pattern, which": "within --pattern, which",
    r"; trend_factors and on_level_factors work them out": "; or give --rate-changes",
    r" To make selections for them, give a ChainLadder in place of their triangle\.": "",
    r" If one starts later, give it the other's older origins with padded_to\(\)\.": "",
    r"(?<!')\b(" + "|".join(_METHODS) + r")\b(?!')": lambda match: f"--method {_METHODS[match[1]]}",
}
#: A call without arguments, a keyword with any value, or a name that has an underscore.
_ARGUMENT = re.compile(
    r"(?<![\w'\"./-])([a-z]+(?:_[a-z]+)*)(?:(\(\))|=(?:'([\w.]+)'|(True)|(?=(\S?)))|(?![\w'\"(/]))"
)


@dataclass(frozen=True)
class Wording:
    """Rewrites messages for a command that has these options, by their argparse names."""

    options: Container[str]

    def _flag(self, match: re.Match[str]) -> str:
        name, call, choice, switch, following = match.groups()
        is_code = "_" in name or match[0] != name
        if not is_code or name not in self.options:
            return match[0]
        flag = "--" + name.replace("_", "-")
        if choice:
            return f"{flag} {choice}"
        return flag + " " if following and following.isalnum() and not (call or switch) else flag

    def text(self, message: str) -> str:
        """Return a message with options in place of Python's names."""
        for pattern, option in _REMEDIES.items():
            message = re.sub(pattern, option, message)  # type: ignore[call-overload]
        return re.sub(r"(--[\w-]+) (?=[ .,;])", r"\1", _ARGUMENT.sub(self._flag, message))

    def findings(self, findings: Any) -> list[Finding]:
        """Return findings with their texts rewritten."""
        return [replace(finding, text=self.text(finding.text)) for finding in findings]

    def document(self, document: Document) -> Document:
        """Return a summary's or a report's content with its findings rewritten."""
        return replace(document, findings=self.findings(document.findings))

    def summary(self, summary: Summary) -> str:
        """Return a summary as text, with its findings and any tables of messages rewritten."""
        document = self.document(summary.document)
        sections = [
            replace(
                part,
                items=[replace(item, frame=self.table(item.frame)) for item in document.tables],
            )
            for part in document.sections[:1]
        ]
        return Summary(replace(document, sections=sections)).as_text()

    def table(self, frame: Any) -> Any:
        """Return a table with any columns of messages rewritten."""
        columns = [name for name in ("cause", "warning", "finding") if name in frame.columns]
        return frame.assign(**{name: frame[name].map(self.text) for name in columns})

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Rewrite the errors and the warnings of a block."""
        try:
            # The command is the whole process, so no other thread shares the filters.
            with warnings.catch_warnings(record=True) as caught:
                yield
        except GlmactError as error:
            raise GlmactError(self.text(str(error))) from None
        for warning in caught:
            warn(self.text(str(warning.message)))


@dataclass(frozen=True)
class Reworded:
    """A result whose findings are in the command line's terms."""

    result: Any
    wording: Wording

    @property
    def findings(self) -> list[Finding]:
        return self.wording.findings(self.result.findings)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.result, name)
