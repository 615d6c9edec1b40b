"""Draws are read by the names of their dimensions, and what is ambiguous is refused."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr

from pymc_corrmh import (
    compare_to_lkj,
    correlations,
    plot_correlations,
    plot_lkj_comparison,
    sample_correlation,
)

pytestmark = pytest.mark.quick

NAMES = ["x", "y", "z"]
PAIRS = ["x, y", "x, z", "y, z"]
ABOVE = np.triu_indices(3, 1)


@pytest.fixture(scope="module")
def posterior():
    """Every length is 3 but that of the draws, so that no shape gives a dimension away."""
    matrices = sample_correlation(3, (3, 20, 3), rng=0)
    return xr.Dataset(
        {
            "R": (("chain", "draw", "row", "column"), matrices[:, :, 0]),
            "G": (("chain", "draw", "group", "row", "column"), matrices),
        },
        {"chain": range(3), "draw": range(20), "group": [*"abc"], "row": NAMES, "column": NAMES},
    )


def prior_of(build):
    with pm.Model():
        build()
        return pm.sample_prior_predictive(20, random_seed=1)


def small_covariance(n, **options):
    """Its packed factors would also pass for correlation matrices of size n + 1."""
    sd = pm.LogNormal.dist(np.log(0.1), 0.1, size=n)
    pm.LKJCholeskyCov("chol", n=n, eta=2, sd_dist=sd, **options)
    pm.Normal("y", observed=np.zeros((10, n)))


@pytest.mark.parametrize("name", ["R", "G"])
@pytest.mark.parametrize("chosen", [{"chain": 1}, {"draw": 7}, {"chain": 1, "draw": 7}])
def test_selecting_before_is_selecting_after(posterior, name, chosen):
    expected = correlations(posterior, name).sel({dim: [at] for dim, at in chosen.items()})
    assert correlations(posterior.sel(chosen), name).identical(expected)
    assert expected["pair"].values.tolist() == PAIRS


@pytest.mark.parametrize("reader", [plot_lkj_comparison, compare_to_lkj])
def test_groups_are_never_pooled(posterior, reader):
    for selection in (posterior.sel(chain=0), posterior.sel(chain=0, drop=True)):
        with pytest.raises(ValueError, match="has a batch"):
            reader(selection["G"])


def test_one_chain_keeps_its_labels_in_a_plot(posterior):
    axes = plot_correlations(posterior.sel(chain=0, group="b"), "G", ax=plt.Figure().subplots())
    assert [label.get_text() for label in axes.get_yticklabels()] == NAMES


@pytest.mark.parametrize("name", ["R", "G"])
def test_stacked_draws_go_back_to_their_chains(posterior, name):
    stacked = posterior.stack(s=("draw", "chain"))
    shuffled = stacked.isel(s=np.random.default_rng(2).permutation(60))
    for source in (az.extract(posterior), shuffled, shuffled.reset_index("s")):
        assert correlations(source, name).identical(correlations(posterior, name))


def test_a_subset_of_stacked_draws_is_one_chain_in_order(posterior):
    subset = az.extract(posterior, var_names="R").isel(sample=[45, 3, 21, 2])
    expected = subset.sortby(["chain", "draw"]).values[ABOVE].T
    np.testing.assert_array_equal(correlations(subset), expected[None])


def test_names_that_say_nothing_leave_it_to_the_positions(posterior):
    matrices = posterior["R"].values[0]
    for array in (
        xr.DataArray(matrices),
        xr.DataArray(matrices, {"j": NAMES}, ("repeat", "i", "j")),
        xr.DataArray(matrices.T, {"sample": range(20)}, ("i", "j", "sample")),
    ):
        np.testing.assert_allclose(correlations(array), correlations(matrices))
        assert (correlations(array)["pair"].values.tolist() == PAIRS) == ("j" in array.coords)


def test_a_batch_alone_is_not_taken_for_draws(posterior):
    with pytest.raises(ValueError, match=r"do not tell the draws.*rename"):
        correlations(posterior["G"].mean(["chain", "draw"]))


@pytest.mark.parametrize("groups", [[0, 1], [0, 1, 2], [0]])
def test_a_batch_after_the_rows_is_refused(posterior, groups):
    with pytest.raises(ValueError, match="rows and columns last"):
        correlations(posterior["G"].isel(group=groups).transpose(..., "group"))


@pytest.mark.parametrize("n", [2, 3])
def test_a_packed_covariance_points_to_its_correlations(n):
    idata = prior_of(lambda: small_covariance(n))
    for source in (idata, idata.prior, idata.prior["chol"], az.extract(idata, group="prior")):
        with pytest.raises(ValueError, match="'chol_corr'"):
            correlations(source, "chol")
    assert correlations(idata, "chol_corr").sizes["pair"] == n * (n - 1) // 2


def test_the_other_variables_of_a_packed_covariance_are_refused():
    with pytest.raises(ValueError, match=r"the scales.*'chol_corr'"):
        correlations(prior_of(lambda: small_covariance(3)), "chol_stds")
    with pytest.raises(ValueError, match="compute_corr=True"):
        correlations(prior_of(lambda: small_covariance(3, compute_corr=False)), "chol")


@pytest.mark.parametrize(("n", "size"), [(3, 3), (4, 6), (2, 1), (3, 2)])
def test_a_batch_of_pymcs_lkjcorr(n, size):
    idata = prior_of(lambda: pm.LKJCorr("R", n=n, eta=1, size=size))
    expected = idata.prior["R"].values
    if expected.ndim == 5:  # factors
        expected = (expected @ expected.mT)[..., *np.triu_indices(n, 1)]
    np.testing.assert_allclose(correlations(idata, "R"), expected)
    np.testing.assert_allclose(correlations(idata.prior["R"].sel(chain=0)), expected)


def test_positive_packed_correlations_need_a_witness():
    packed = xr.DataArray(np.full((1, 5, 6), 0.3), dims=("chain", "draw", "entry"), name="R")
    with pytest.raises(ValueError, match=r"rename\({'entry': 'pair'}\)"):
        correlations(packed)
    assert correlations(packed.rename(entry="pair")).shape == (1, 5, 6)
    observed = xr.Dataset({"y": (("case", "item"), np.zeros((10, 4)))})
    trace = xr.DataTree.from_dict({"posterior": packed.to_dataset(), "observed_data": observed})
    assert correlations(trace, "R").shape == (1, 5, 6)


def test_other_vectors_are_refused():
    vectors = xr.DataArray([[[-0.9, 0.9, 0.9]]], dims=("chain", "draw", "entry"), name="mu")
    with pytest.raises(ValueError, match="not the upper triangles"):
        correlations(vectors)
    attrs = {"inference_library": "pymc", "inference_library_version": "6.1.0"}
    with pytest.raises(ValueError, match="may not be correlations"):
        correlations((vectors / 10).to_dataset().assign_attrs(attrs), "mu")


def test_pairs_are_read_back_by_their_labels():
    coords = {"row": ["w, kg", *NAMES]}
    matrices = xr.DataArray(sample_correlation(4, 5, rng=3), coords, ("draw", "row", "column"))
    pairs = correlations(matrices)
    assert correlations(pairs).identical(pairs)
    assert correlations(pairs.isel(pair=[3, 4, 5]))["pair"].values.tolist() == PAIRS
    with pytest.raises(ValueError, match="only some pairs"):
        correlations(pairs.isel(pair=[0, 1, 2]))
