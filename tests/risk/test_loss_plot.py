import matplotlib.pyplot as plt
import pytest
from scipy import stats

from mortzoo._errors import InputError
from mortzoo.plots.loss import plot_loss
from mortzoo.risk.loss.distribution import loss_distribution


@pytest.mark.parametrize(("mean", "amount"), [(0, 1), (0.01, 1), (4, 1000), (50_000, 1)])
def test_the_bars_and_lines_are_those_of_the_law(mean, amount):
    figure, ax = plt.subplots()
    assert plot_loss(loss_distribution(mean, amount), [0.995, 0.5], ax=ax) is figure
    heights, edges, _ = ax.patches[0].get_data()
    below = stats.poisson(mean).cdf(edges / amount)
    assert heights == pytest.approx(below[1:] - below[:-1], abs=1e-10)
    assert heights.sum() > 0.999
    marks = [mean, *stats.poisson(mean).ppf([0.5, 0.995])]
    assert [line.get_xdata()[0] / amount for line in ax.lines] == pytest.approx(marks)
    plt.close(figure)


def test_an_array_is_refused():
    with pytest.raises(InputError, match="result of loss_distribution"):
        plot_loss([0.5, 0.5])
