"""The report of `verify`."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import pandas as pd
from typing_extensions import override

Verdict = Literal["passed", "failed", "inconclusive"]

BLIND_SPOTS = (
    "This check cannot see a mode that no chain found, the law of a discrete variable, "
    "or a mistake in the model itself."
)


class Finding(NamedTuple):
    """One variable's row of the table."""

    verdict: Verdict
    why: str = ""
    worst: str = ""
    z: float = math.nan
    ess: float = math.nan
    p_value: float = math.nan


@dataclass(frozen=True, repr=False, eq=False)
class Verification:
    """The report of `verify`. Print it to see everything.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each free variable: its `verdict`, its `worst` test and that test's `z`, the
        least `ess` of its entries, a `p_value` adjusted for all tests made, and `why` it did not
        pass.
    """

    table: pd.DataFrame

    @property
    def verdict(self) -> Verdict:
        """The fit's verdict: "failed" if any variable failed, "passed" only if all passed."""
        verdicts = set(self.table["verdict"])
        if "failed" in verdicts:
            return "failed"
        return "passed" if verdicts == {"passed"} else "inconclusive"

    @property
    def passed(self) -> bool:
        """True only if every variable could be tested, and passed."""
        return self.verdict == "passed"

    def __bool__(self) -> bool:
        return self.passed  # or `assert verify(idata)` could never fail

    @override
    def __repr__(self) -> str:
        names = ", ".join(self.table.index[self.table["verdict"] == self.verdict])
        reason = {
            "passed": "the draws agree with the gradient of the model's logp",
            "failed": f"the draws of {names} are not from the model's posterior",
            "inconclusive": f"nothing failed, but {names} could not be judged",
        }[self.verdict]
        formats = {"z": "{:.1f}".format, "ess": "{:.0f}".format, "p_value": "{:.2g}".format}
        numbers = self.table.drop(columns="why").to_string(formatters=formats, na_rep="")
        reasons = [f"{name}: {why}." for name, why in self.table["why"].items() if why]
        return "\n".join([f"{self.verdict}: {reason}", numbers, *reasons, BLIND_SPOTS])


def report_of(findings: dict[str, Finding]) -> Verification:
    table = pd.DataFrame(findings.values(), index=[*findings])
    return Verification(table[["verdict", "worst", "z", "ess", "p_value", "why"]])
