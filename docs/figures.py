"""Draw the manual's figures again, into docs/images.

Usage, from a clone with the extra "plot" installed: python docs/figures.py

The figures of the walkthrough come from the code on that page, and the growth chart comes from
examples/growth_centiles.py. The glossary's picture of the wall and the ridge is drawn here.
"""

import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image
from scipy import optimize, stats

from bcell import BoxCoxEllipticalDistribution

DOCS = Path(__file__).parent
IMAGES = DOCS / "images"

#: A Python block, and the name of the image that directly follows it, if one does.
CELL = re.compile(
    r"^```python\n(.*?)^```\n(?:\n!\[[^\]]*\]\(images/([^)]+)\))?", re.DOTALL | re.MULTILINE
)

BLUE, GREEN, ORANGE, GREY = "#0072B2", "#009E73", "#D55E00", "#707070"
#: The picture's three fits: letter, title, colour and sigma. The last sigma stands for infinity.
FITS = [
    ("A", "Slight truncation: σ = 0.2", BLUE, 0.2),
    ("B", "Strong truncation: σ = 1.5", GREEN, 1.5),
    ("C", "On the ridge: σ → ∞", ORANGE, 1e10),
]


def shrink(path):
    """Store an image with a palette, which takes far less space."""
    with Image.open(path) as image:
        reduced = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    reduced.save(path, optimize=True)


def save(figure, name, dpi=85):
    figure.savefig(IMAGES / name, dpi=dpi)
    plt.close(figure)
    shrink(IMAGES / name)


def box_cox_normal(mu, sigma):
    """Return the picture's model, in which lambda is held at 1."""
    return BoxCoxEllipticalDistribution(mu=mu, lmbda=1, dispersion=sigma)


def best_fit(sample, sigma):
    """Return the distribution whose mu maximises the likelihood at this sigma."""

    def deviance(log_mu):
        return -2 * box_cox_normal(np.exp(log_mu), sigma).logpdf(sample).sum()

    # With lambda = 1, mu sqrt(sigma) is the scale of the response, so it is near the data's.
    guess = np.log(sample.mean() / np.sqrt(sigma))
    found = optimize.minimize_scalar(deviance, bounds=(guess - 2, guess + 2), method="bounded")
    return box_cox_normal(np.exp(found.x), sigma)


def draw_wall(ax, title, colour, sigma):
    """Draw the normal curve of the transformed response, with the part that the wall cuts off."""
    wall = -1 / np.sqrt(sigma)
    mass = box_cox_normal(1, sigma).mass
    kept = np.linspace(wall, 3.6, 200)
    lost = np.linspace(-3.6, wall, 200)
    ax.fill_between(kept, stats.norm.pdf(kept), color=colour, alpha=0.3, linewidth=0)
    ax.plot(kept, stats.norm.pdf(kept), color=colour)
    ax.fill_between(lost, stats.norm.pdf(lost), color=GREY, alpha=0.2, linewidth=0)
    ax.plot(lost, stats.norm.pdf(lost), color=GREY, linestyle=":")
    ax.vlines(wall, 0, 0.46, color="black", linewidth=3)
    ax.text(wall, 0.47, "wall (y = 0)", ha="center", va="bottom", weight="bold")
    ax.text(1.3, 0.25, f"kept:\nK = {mass:.2f}", color=colour, weight="bold")
    ax.text(min(wall - 0.2, -1.9), 0.12, f"cut off:\n{1 - mass:.2f}", color=GREY, ha="right")
    ax.set_title(title, color=colour, weight="bold")
    ax.set_xticks([-2, 0, 2], ["−2", "centre", "2"])
    ax.set(xlim=(-3.7, 3.7), ylim=(0, 0.54), yticks=[], xlabel="transformed response, w / √σ")
    ax.spines[["left", "top", "right"]].set_visible(False)


def draw_fits(ax, sample):
    """Draw the three fits over the histogram of the sample."""
    grid = np.linspace(1e-6, 35, 300)
    ax.hist(sample, bins=np.arange(0, 36, 4), density=True, color="0.87", edgecolor="white")
    for letter, _, colour, sigma in FITS:
        ax.plot(grid, best_fit(sample, sigma).pdf(grid), color=colour, linewidth=2, label=letter)
    ax.set(xlim=(0, 35), yticks=[], xlabel="response y", ylabel="density")
    ax.set_title("A sample that C fits best")
    ax.legend(frameon=False)
    ax.spines[["top", "right"]].set_visible(False)


def draw_ridge(ax, sample):
    """Draw the log-likelihood over sigma and mu, with its crest."""
    sigmas = np.geomspace(0.1, 100, 70)
    mus = np.geomspace(0.5, 25, 100)
    heights = [[box_cox_normal(mu, s).logpdf(sample).sum() for s in sigmas] for mu in mus]
    top = best_fit(sample, FITS[-1][-1]).logpdf(sample).sum()
    levels = [-80, -20, -10, -5, -2.5, -1.2, -0.6, 0]
    colours = plt.get_cmap("Purples")(np.linspace(0.15, 0.85, len(levels) - 1))
    filled = ax.contourf(sigmas, mus, np.array(heights) - top, levels, colors=colours)
    label = "log-likelihood, relative to C"
    ax.figure.colorbar(filled, ax=ax, label=label, format="%g")

    crest = [best_fit(sample, sigma).mu for sigma in sigmas]
    ax.plot(sigmas, crest, color="black", linewidth=1, linestyle="--")
    circle = {"boxstyle": "circle,pad=0.2", "edgecolor": "white"}
    marker = {"color": "white", "weight": "bold", "ha": "center", "va": "center"}
    for letter, _, colour, sigma in FITS[:-1]:
        mu = best_fit(sample, sigma).mu
        ax.text(sigma, mu, letter, bbox=circle | {"facecolor": colour}, **marker)
    arrow = {"arrowstyle": "-|>", "color": ORANGE, "linewidth": 2}
    ax.annotate("", (95, 3), (16, 6.8), arrowprops=arrow)
    advice = "the crest keeps rising\ntowards C, at σ = ∞"
    ax.text(90, 10.5, advice, color=ORANGE, weight="bold", ha="right")
    ax.set(xscale="log", yscale="log", xlabel="dispersion σ", ylabel="μ")
    ax.set_xticks([0.1, 1, 10, 100], ["0.1", "1", "10", "100"])
    ax.set_yticks([1, 3, 10], ["1", "3", "10"])
    ax.minorticks_off()
    ax.set_title("Its likelihood has a ridge, and no peak")


def wall_and_ridge():
    """Draw the glossary's picture."""
    # Evenly spaced quantiles of a distribution that is a little more skewed than any with
    # lambda = 1. The likelihood of such a sample rises all the way to infinite dispersion.
    levels = (np.arange(60) + 0.5) / 60
    sample = 10 * stats.halfnorm.ppf(levels) ** 1.1

    figure = plt.figure(figsize=(10, 7), layout="constrained")
    upper, lower = figure.subfigures(2, 1, height_ratios=[1, 1.3], hspace=0.05)
    upper.suptitle("The wall cuts off part of the curve, and more of it as σ grows", size=14)
    axes = upper.subplots(1, 3, gridspec_kw={"wspace": 0.1})
    for ax, (letter, title, colour, sigma) in zip(axes, FITS, strict=True):
        draw_wall(ax, f"{letter}. {title}", colour, sigma)
    lower.suptitle("For some data, the fit improves until the wall reaches the centre", size=14)
    left, right = lower.subplots(1, 2, width_ratios=[1, 1.2])
    draw_fits(left, sample)
    draw_ridge(right, sample)
    save(figure, "wall-and-ridge.png", dpi=90)


def walkthrough():
    """Run the page's code, and save the figure of each block under the name shown below it."""
    namespace = {}
    for code, name in CELL.findall((DOCS / "walkthrough.md").read_text("utf-8")):
        exec(code, namespace)
        if name:
            save(plt.gcf(), name)


def growth_chart():
    path = IMAGES / "centiles.png"
    script = DOCS.parent / "examples" / "growth_centiles.py"
    subprocess.run([sys.executable, script, path], check=True, stdout=subprocess.DEVNULL)
    shrink(path)


if __name__ == "__main__":
    wall_and_ridge()
    walkthrough()
    growth_chart()
