"""Draws how well the chains have mixed."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from dream_mpi.arrays import Floats, Ints
from dream_mpi.methods.mcmc.diagnostics import GELMAN_RUBIN_LIMIT
from dream_mpi.reporting.style import BLUE, GREY, RED, SKY, Plot, add_legend, panels, short_label
from dream_mpi.reporting.view import FEWEST_PER_CHAIN, View
from dream_mpi.stats.within_chain import autocorrelation

TRACED_CHAINS, RANKED_CHAINS, LAGS = 8, 24, 50  # the most that a panel shows
SHADE = "#eeeeee"  # behind warm-up


def _some_chains(draws: Floats, count: int) -> Ints:
    """Picks chains from the lowest in log posterior to the highest, so that a stuck one shows."""
    order = np.argsort(draws[:, draws.shape[1] // 2 :, -1].mean(axis=1), kind="stable")
    return np.sort(order[np.unique(np.linspace(0, len(order) - 1, count).astype(int))])


def traces(view: View) -> Figure | None:
    """Draws some chains' traces of the log posterior and of the parameters that mix worst."""
    lengths = view.length("warmup"), view.length("draws")
    if not any(lengths):
        return None

    def read(step: int, chains: Ints | None = None) -> Floats:
        return np.hstack([view.read(stream, step, chains=chains) for stream in ("warmup", "draws")])

    # Only the chains that are shown are read in detail, since there may be thousands.
    chains = _some_chains(read(math.ceil(sum(lengths) / FEWEST_PER_CHAIN)), TRACED_CHAINS)
    step, thin = math.ceil(sum(lengths) / 800), view.result.settings["sampler"]["thin"]
    draws = read(step, chains)
    warmup_rows, later_rows = (np.arange(0, length, step) for length in lengths)
    x = thin * np.append(warmup_rows, lengths[0] + later_rows)
    columns = [*view.highest_rhat(7), -1]
    figure, axes = panels(len(columns), 2, 1.6, sharex=len(columns) % 2 == 0)
    for ax, column in zip(axes, columns, strict=True):
        values = draws[..., column].T
        ax.plot(x, values, linewidth=0.6, alpha=0.8)
        if lengths[0]:
            ax.axvspan(0, thin * lengths[0], color=SHADE, zorder=0, label="warm-up")
        # The start may lie so far out that nothing else would show.
        low, high = np.quantile(values[len(x) // 3 :], (0, 1))
        if 0 < high - low < np.ptp(values) / 3:
            ax.set_ylim(low - (high - low) / 2, high + (high - low) / 2)
        ax.set_title(
            short_label(view.labels[column]) if column >= 0 else "log posterior", loc="left"
        )
    figure.supxlabel(f"generation ({len(chains)} of {view.summary['chains']:,} chains)", size=9)
    add_legend(figure, axes[0])
    return figure


def ranks(view: View) -> Figure | None:
    """Draws how each chain's draws are spread over the ranks of all draws."""
    draws = view.draws
    if len(draws) < 2 or draws.shape[1] < 20:
        return None
    columns, chains = view.highest_rhat(), _some_chains(draws, RANKED_CHAINS)
    bins = min(max(draws.shape[1] // 50, 4), 8)
    figure, axes = panels(len(columns), 4, 2.1)
    for ax, column in zip(axes, columns, strict=True):
        values = draws[..., column]
        # Ties are broken at random, or a discrete parameter would look unmixed.
        order = np.lexsort((np.random.default_rng(0).random(values.size), values.ravel()))
        places = (np.argsort(order) * bins // values.size).reshape(values.shape)[chains]
        counts = np.array([np.bincount(row, minlength=bins) for row in places])
        shares, extent = counts * bins / values.shape[1], (0, 1, len(chains) - 0.5, -0.5)
        image = ax.imshow(shares, "PuOr_r", vmin=0, vmax=2, aspect="auto", extent=extent)
        ticks = range(0, len(chains), math.ceil(len(chains) / 6))
        ax.set_yticks(ticks, [str(chains[tick]) for tick in ticks])
        ax.set_title(short_label(view.labels[column]), loc="left")
    figure.colorbar(image, ax=axes, label="draws / expected draws", extend="max", aspect=30)
    figure.supxlabel("rank among all draws", size=9)
    figure.supylabel("chain", size=9)
    return figure


def progress(view: View) -> Figure | None:
    """Draws Gelman and Rubin's statistic and the acceptance rate over the generations."""
    if (accepted := view.group("sampler").get("acceptance")) is None:
        return None
    found = view.group("convergence")
    figure, axes = panels(1 + bool(found), 2, 2.4)
    if found:
        largest = np.fmax.reduce(found["gelman_rubin"], axis=1)
        axes[0].plot(found["generation"], largest, label="the largest")
        axes[0].axhline(
            GELMAN_RUBIN_LIMIT, color=RED, linestyle="--", label=f"{GELMAN_RUBIN_LIMIT}"
        )
        top = min(max(axes[0].get_ylim()[1], 1.25), 3)
        axes[0].set(ylabel="R-hat of Gelman and Rubin", ylim=(0.98, top))
    parts = np.array_split(np.arange(len(accepted)), min(len(accepted), 100))
    axes[-1].plot([part.mean() for part in parts], [accepted[part].mean() for part in parts])
    axes[-1].set(ylabel="acceptance", ylim=(0, None))
    axes[-1].yaxis.set_major_formatter(PercentFormatter(1, decimals=None))
    warmup = min(view.summary["warmup"], len(accepted))
    for ax in axes:
        ax.axvspan(0, warmup, color=SHADE, zorder=0, label="warm-up")
        ax.set_xlabel("generation")
    add_legend(figure, *axes)
    return figure


def autocorrelations(view: View) -> Figure | None:
    """Draws the autocorrelation of the parameters that mix worst, and its range over chains."""
    if view.length("draws") < 20:
        return None
    draws, columns = view.recent(), view.highest_rhat()
    lags = range(min(LAGS, draws.shape[1] // 2) + 1)
    figure, axes = panels(len(columns), 4, 1.7, sharey=True)
    for ax, column in zip(axes, columns, strict=True):
        found = np.nan_to_num(autocorrelation(draws[..., column])[:, : len(lags)], nan=1)
        low, high = np.quantile(found, (0.05, 0.95), axis=0)
        ax.fill_between(lags, low, high, color=SKY, alpha=0.5, linewidth=0, label="90% of chains")
        ax.plot(found.mean(axis=0), color=BLUE, label="mean")
        ax.axhline(0, color=GREY, linewidth=0.6)
        ax.set_title(short_label(view.labels[column]), loc="left")
    figure.supxlabel("lag, in stored draws", size=9)
    figure.supylabel("autocorrelation", size=9)
    add_legend(figure, axes[0])
    return figure


_WORST = "If there are many parameters, those with the highest R-hat are shown."
_TRACES = f"After warm-up the chains should overlap, without a trend. {_WORST}"
_RANKS = (
    "Each row is a chain. A pale row is well mixed, and dark cells show a chain that keeps to "
    f"its own range of values. {_WORST}"
)
_PROGRESS = "At each generation, this R-hat is computed from the later half of the draws so far."
_AUTOCORRELATION = "The sooner the autocorrelation falls to zero, the more each draw is worth."
PLOTS = (
    Plot("traces", "Traces", _TRACES, traces),
    Plot("ranks", "Rank plots", _RANKS, ranks),
    Plot("progress", "R-hat and acceptance over time", _PROGRESS, progress),
    Plot("autocorrelation", "Autocorrelation", _AUTOCORRELATION, autocorrelations),
)
