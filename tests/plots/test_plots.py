"""The plots show the numbers that they were given, on the axes that they were given."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

from pymc_corrmh import (
    acceptance_rates,
    correlations,
    inverse_fisher_z,
    plot_acceptance,
    plot_correlations,
    plot_lkj_comparison,
    sample_correlation,
)


@pytest.fixture(autouse=True)
def render_and_close():
    plt.switch_backend("agg")
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.fixture(scope="module")
def rates():
    return acceptance_rates(10, [9, 1, 5], [0.1, 1.0], draws=200, rng=0)


def test_heat_map_has_means_below_and_sds_above():
    matrices = sample_correlation(3, (2, 20), rng=0)
    dims, names = ("chain", "draw", "row", "column"), ["x", "y", "z"]
    _, ax = plt.subplots()
    assert plot_correlations(xr.Dataset({"R": (dims, matrices)}, {"row": names}), "R", ax=ax) is ax
    sd, mean = (image.get_array() for image in ax.images)
    assert mean[2, 0] == pytest.approx(matrices[..., 2, 0].mean())
    assert sd[0, 2] == pytest.approx(matrices[..., 2, 0].std())
    assert mean.count() == sd.count() == 3
    assert len(ax.texts) == 6
    assert [label.get_text() for label in ax.get_yticklabels()] == names


def test_a_large_heat_map_drops_the_numbers():
    ax = plot_correlations(sample_correlation(100, 3, cholesky=True, rng=1))
    assert not ax.texts
    assert len(ax.get_xticks()) <= 40


@pytest.mark.quick
@pytest.mark.parametrize(("n", "eta"), [(8, 1.0), (2, 0.05)])
def test_lkj_comparison_curves_agree(n, eta):
    _, given = plt.subplots(3)
    axes = plot_lkj_comparison(sample_correlation(n, 2000, eta=eta, rng=2), eta, rng=3, ax=given)
    assert list(axes) == list(given)
    for histogram in axes[0].patches:
        density, edges, _ = histogram.get_data()
        gap = np.cumsum((density - axes[0].lines[0].get_ydata()) * np.diff(edges))
        assert np.abs(gap).max() < 2.3 / np.sqrt(2000)  # Kolmogorov's bound at 5e-5


def test_arviz_plots_the_pairs():
    az.plot_forest(correlations(sample_correlation(3, (2, 50), rng=4)).to_dataset())
    assert plt.get_fignums()


def test_acceptance_lines(rates):
    by_row = plot_acceptance(rates)
    np.testing.assert_array_equal(by_row.lines[1].get_xdata(), [1, 5, 9])
    np.testing.assert_array_equal(by_row.lines[1].get_ydata(), rates.sel(sigma=1, row=[1, 5, 9]))
    by_sigma = plot_acceptance(rates.sel(row=5), "sigma")
    np.testing.assert_array_equal(by_sigma.lines[0].get_ydata(), rates.sel(row=5))
    assert by_sigma.get_xscale() == "log"


def test_acceptance_contours(rates):
    _, ax = plt.subplots()
    assert plot_acceptance(rates, "contour", ax=ax) is ax
    assert ax.collections[0].zmax == rates.max()
    assert ax.get_xlim() == (1, 9)


def test_mistakes_are_named(rates):
    with pytest.raises(ValueError, match="`kind` must be one of 'row', 'sigma', 'contour'"):
        plot_acceptance(rates, "rows")
    with pytest.raises(TypeError, match="`rates` must be a DataArray"):
        plot_acceptance(rates.to_numpy())
    with pytest.raises(ValueError, match="`rates` needs two rows"):
        plot_acceptance(rates.sel(row=5), "contour")
    with pytest.raises(TypeError, match="`ax` must be None or 3"):
        plot_lkj_comparison(sample_correlation(3, 5), ax=plt.gca())


@pytest.mark.parametrize(("partial", "marked"), [(False, 3), (True, 2)])
def test_stars_mark_the_pairs_whose_interval_excludes_zero(partial, marked):
    """The first and third variables are correlated only through the second."""
    means = {(0, 1): 0.7, (1, 2): 0.7, (0, 2): 0.49}
    draws = sample_correlation(4, 400, eta=30, prior_mean=means, prior_sd=0.02, rng=1)
    axes = plot_correlations(draws, partial=partial, labels=[*"abcd"], interval=0.95)
    [stars] = axes.collections
    assert stars.get_offsets().round().tolist() == [[0, 1], *[[0, 2]] * (marked == 3), [1, 2]]
    assert [label.get_text() for label in axes.get_yticklabels()] == [*"abcd"]
    with pytest.raises(ValueError, match="`interval` must be a probability"):
        plot_correlations(draws, interval=95)


@pytest.fixture(scope="module")
def groups():
    """Three groups, of which the last has a stronger correlation of x and z."""
    z = np.random.default_rng(0).normal(0.2, 0.05, (2, 200, 3, 3))
    z[:, :, 2, 1] += 0.5
    coords = {"group": ["a", "b", "c"], "row": [*"xyz"], "column": [*"xyz"]}
    return xr.DataArray(inverse_fisher_z(z), coords, ("chain", "draw", *coords), "R")


def stars(panel):
    return panel.collections[-1].get_offsets().round().tolist()


def test_a_batch_has_a_panel_each_on_one_scale(groups):
    axes = plot_correlations(groups.to_dataset(), "R")
    assert [panel.get_title() for panel in axes] == ["a", "b", "c"]
    for layer in range(2):
        assert len({panel.images[layer].get_clim() for panel in axes}) == 1
    assert axes[2].images[1].get_array()[2, 0] == pytest.approx(groups[:, :, 2, 2, 0].mean())
    assert len(plot_correlations(np.stack([groups] * 2, axis=2))) == 6


def test_a_difference_marks_the_pairs_that_differ(groups):
    a, c = groups.sel(group="a"), groups.sel(group="c")
    for minus in (a, a.values, a.sel(row=[*"zxy"], column=[*"zxy"])):
        panel = plot_correlations(c, minus=minus)
        assert panel.images[1].get_array()[2, 0] == pytest.approx((c - a)[..., 2, 0].mean())
        assert stars(panel) == [[0, 2]]
    trace = xr.Dataset({"R": groups, "control": a.drop_vars("group")})
    assert [*map(stars, plot_correlations(trace, "R", minus="control"))] == [[], [], [[0, 2]]]


def test_what_cannot_be_compared_or_shown_is_named(groups):
    for minus in (groups[:1], groups[:, :, :2], groups[..., :2, :2]):
        with pytest.raises(ValueError, match="`minus` must hold draws of the same fit"):
            plot_correlations(groups, minus=minus)
    with pytest.raises(ValueError, match="Give both the same coords"):
        plot_correlations(groups, minus=groups.assign_coords(row=[*"xyw"]))
    with pytest.raises(ValueError, match="'group' in another order"):
        plot_correlations(groups, minus=groups[:, :, ::-1])
    with pytest.raises(ValueError, match="300 matrices in each draw"):
        plot_correlations(np.tile(groups[:, :5], (100, 1, 1)))
