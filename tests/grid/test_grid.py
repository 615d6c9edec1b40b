"""Fit many kinds of model through the public calls, and hold each fit to the score identities."""

import json
import os
from unittest import mock

import pymc as pm
import pytest
import reach
from chains import PYMC_6, sample
from grid_models import CASES, SMALL

import pymc_corrmh
from pymc_corrmh import CholRowMetropolis, verify
from pymc_corrmh.diagnostics.comparison import ESS_TO_PASS

pytestmark = [pytest.mark.compiled, pytest.mark.filterwarnings("ignore:Data in y contains")]

DRAWS = 2000


def step_for(case):
    proposal = "perturb" if case.call == "perturb" else "auto"
    named = pm.modelcontext(None).free_RVs if case.call == "vars" else None
    return None if case.call == "sample" else CholRowMetropolis(named, proposal=proposal)


def fit(case, draws, step):
    model = pm.modelcontext(None)
    # A table's uniforms would be more than all the rest, and `verify` can do without them.
    names = [rv.name for rv in model.free_RVs if rv.name != "y_uniforms"]
    options = {"chains": 1, "var_names": names}
    if step is None:
        quiet = {"progressbar": False, "compute_convergence_checks": False}
        # A small regression would go to NUTS, which is not on trial.
        with mock.patch("pymc_corrmh.plan.regression.block.FEW_PARAMETERS", 0):
            return pymc_corrmh.sample(draws, random_seed=1, **quiet, **options)
    if len(step.vars) < len(model.value_vars):
        options["nuts"] = {"max_treedepth": 4}  # It is the step that is on trial.
    return sample(draws, tune=min(step.default_tune_steps, 500), step=step, **options)


def verified(case):
    """The report on a fit, and what that reached. A slow chain is run again, for longer."""
    draws = DRAWS
    for _ in range(2):
        new_data = {x.name: x.get_value() for x in case.model().data_vars} if case.change else {}
        with case.model(is_first=True):
            step = step_for(case)
            if new_data:
                fit(case, 10, step)
                pm.set_data(new_data)
            with reach.recording() as reached:
                idata = fit(case, draws, step)
            report = verify(idata)
        if report.verdict == "failed" or (ess := report.table["ess"].min()) >= ESS_TO_PASS:
            break
        draws = int(draws * min(2 * ESS_TO_PASS / ess, 12))
    return report, reached


@pytest.fixture
def checked(tmp_path_factory):
    """Fit and verify a case once for all workers. Returns what it reached after tuning."""
    folder = tmp_path_factory.getbasetemp()
    folder = (folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "grid"
    folder.mkdir(exist_ok=True)

    def check(case):
        if not (file := folder / str(case)).exists():
            report, reached = verified(case)
            # The LKJCorr of PyMC 5 has a wall, where its matrix stops being positive definite.
            has_wall = case.matrix == "lkjcorr" and not PYMC_6
            assert report.passed or (has_wall and report.verdict != "failed"), f"{case}\n{report}"
            (draft := folder / str(os.getpid())).write_text(json.dumps([*reached]))
            draft.replace(file)
        return set(json.loads(file.read_text()))

    return check


@pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=() if case in SMALL else pytest.mark.slow) for case in CASES],
    ids=str,
)
def test_the_draws_meet_the_score_identities(case, checked):
    assert checked(case) & ({reach.INTEGRATED} if case.data == "related" else reach.every_block())


def reached_by(cases, checked):
    """From the last case back, since another worker may be fitting them from the first on."""
    return set().union(*map(checked, reversed(cases)))


def test_the_small_part_reaches_every_block(checked):
    assert reach.every_block() - reached_by(SMALL, checked) == set()


@pytest.mark.slow
def test_every_block_meets_new_data(checked):
    assert reach.every_block() - reached_by([x for x in CASES if x.change], checked) == set()


@pytest.mark.slow
def test_the_grid_reaches_every_kernel(checked):
    assert reach.every_kernel() - reached_by(CASES, checked) == set()
