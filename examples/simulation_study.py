"""The simulation study of Morán-Vásquez and Ferrari's paper (its Table 1), beside its figures.

Two things are corrected. The paper's headings swap the true values of its two Box-Cox models, and
its MAD for the log-t model alone carries a factor of 1.4826, which is divided out here. Its
samples came from an unthinned Gibbs chain, which spreads the estimates of mu more than
independent draws do: pass --gibbs to do the same.
"""

import argparse
import warnings

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from bcell import BoxCoxEllipticalDistribution, resampling
from bcell.families import Normal, StudentT

SIZES = (125, 250, 500)
STATISTICS = ("MB", "MAD", "IQR")
# mu, lambda, (sigma11, sigma12, sigma22), family
MODELS = {
    "log-normal": ((8, 8), (0, 0), (0.8, -0.5, 1.0), Normal()),
    "log-t": ((7, 10), (0, 0), (1.2, 0.6, 1.4), StudentT(5)),
    "Box-Cox normal": ((20, 15), (0.4, 0.3), (0.4, 0.1, 0.3), Normal()),
    "Box-Cox t": ((5, 4), (-1, 0.5), (0.6, 0.2, 0.8), StudentT(6)),
}
# As printed: MB, MAD and IQR for each sample size, one column a parameter.
PAPER = {
    "log-normal": """
        -0.02  0.00 -0.02  0.02 -0.03
         0.59  0.66  0.07  0.07  0.09
         1.19  1.33  0.15  0.14  0.18
        -0.01  0.00 -0.01  0.01 -0.01
         0.42  0.47  0.05  0.05  0.07
         0.85  0.93  0.10  0.10  0.13
         0.00  0.00  0.00  0.00  0.00
         0.30  0.33  0.04  0.04  0.05
         0.60  0.66  0.08  0.07  0.09
    """,
    "log-t": """
         0.01  0.02  0.00 -0.01 -0.01  0.25
         0.97  1.45  0.22  0.17  0.26  1.76
         1.31  1.98  0.30  0.22  0.35  2.63
        -0.01 -0.01  0.00  0.00  0.00  0.15
         0.69  1.05  0.16  0.12  0.19  1.18
         0.93  1.43  0.22  0.16  0.25  1.66
         0.00  0.00  0.00  0.00  0.00  0.07
         0.46  0.72  0.12  0.08  0.13  0.82
         0.62  0.97  0.16  0.11  0.18  1.13
    """,
    "Box-Cox normal": """
        -0.17 -0.06  0.01  0.00  0.00  0.00 -0.01
         0.91  0.58  0.08  0.09  0.04  0.02  0.03
         1.80  1.15  0.15  0.17  0.08  0.05  0.05
        -0.07 -0.04  0.00  0.00  0.00  0.00  0.00
         0.63  0.41  0.05  0.06  0.03  0.02  0.02
         1.26  0.82  0.10  0.12  0.05  0.03  0.04
        -0.02 -0.01  0.00  0.00  0.00  0.00  0.00
         0.45  0.29  0.04  0.04  0.02  0.01  0.01
         0.90  0.58  0.07  0.09  0.04  0.02  0.03
    """,
    "Box-Cox t": """
         0.08 -0.01 -0.04 -0.01  0.06  0.06  0.05  2.89
         0.72  0.42  0.25  0.13  0.31  0.16  0.16  4.62
         2.96  0.84  0.51  0.27  2.80  0.61  0.36 18.42
         0.05  0.00 -0.02 -0.01  0.04  0.03  0.02  1.48
         0.50  0.29  0.19  0.10  0.24  0.10  0.11  2.70
         1.46  0.58  0.38  0.20  0.96  0.28  0.24  6.60
         0.07  0.01 -0.02 -0.01  0.05  0.02  0.02  1.07
         0.40  0.20  0.13  0.07  0.20  0.07  0.08  1.67
         0.94  0.40  0.27  0.15  0.56  0.17  0.16  3.74
    """,
}
SYMBOLS = {
    "mu[y1]": "μ₁",
    "mu[y2]": "μ₂",
    "lambda[y1]": "λ₁",
    "lambda[y2]": "λ₂",
    "dispersion[y1,y1]": "σ₁₁",
    "dispersion[y1,y2]": "σ₁₂",
    "dispersion[y2,y2]": "σ₂₂",
    "df": "df",
}


def published(name):
    """Return the paper's figures by sample size, statistic and parameter."""
    figures = np.array(PAPER[name].split(), dtype=float).reshape(len(SIZES), len(STATISTICS), -1)
    if name == "log-t":
        figures[:, STATISTICS.index("MAD")] /= 1.4826
    return figures


def study(name, n, options):
    """Simulate one model at one sample size."""
    mu, lmbda, (s11, s12, s22), family = MODELS[name]
    law = BoxCoxEllipticalDistribution(mu, lmbda, [[s11, s12], [s12, s22]], family=family)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # The counts are printed instead.
        return resampling.simulate(
            law,
            n,
            options.replicates,
            lmbda=None if any(lmbda) else 0,
            rvs_kwds={"method": "gibbs", "thin": 1} if options.gibbs else None,
            random_state=np.random.SeedSequence([options.seed, list(MODELS).index(name), n]),
            n_jobs=options.jobs,
        )


def markdown(rows):
    """Return a table with aligned columns; the first row is its header."""
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rows = [rows[0], ["-" * (width - 1) + ":" for width in widths], *rows[1:]]
    return "\n".join(f"| {' | '.join(map(str.rjust, row, widths))} |" for row in rows)


def report(name, options):
    """Print one model's table, and how its fits ended."""
    runs = [study(name, n, options) for n in SIZES]
    rows = [["n", "", *(f"{SYMBOLS[key]} = {value:g}" for key, value in runs[0].truth.items())]]
    for n, run, figures in zip(SIZES, runs, published(name), strict=True):
        summary = run.summary_frame().round(2) + 0.0  # Adding 0 turns -0.00 into 0.00.
        for statistic, theirs in zip(STATISTICS, figures, strict=True):
            pairs = zip(summary[statistic], theirs, strict=True)
            rows.append([str(n), statistic, *(f"{a:.2f} ({b:.2f})" for a, b in pairs)])
    print(f"\n### Bivariate {name}\n\n{markdown(rows)}\n")
    failed = ", ".join(str(run.n_failed) for run in runs)
    limited = ", ".join(str(run.n_boundary) for run in runs)
    print(f"By sample size, fits that failed: {failed}; at a boundary: {limited}.", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--replicates", type=int, default=8, help="samples a cell (default 8)")
    size.add_argument(
        "--full", dest="replicates", action="store_const", const=5000, help="5,000 samples a cell"
    )
    parser.add_argument("--jobs", type=int, help="workers; -1 uses every core")
    parser.add_argument("--gibbs", action="store_true", help="draw from an unthinned Gibbs chain")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()

    source = "an unthinned Gibbs chain" if options.gibbs else "independent draws"
    print("Median bias (MB), median absolute deviation (MAD) and interquartile range (IQR) over")
    print(f"{options.replicates:,} samples of {source}. The paper's figures are in parentheses.")
    if options.replicates < 1000:
        print("So few samples give only a rough idea; --full takes the paper's 5,000.")
    for name in options.models:
        report(name, options)


if __name__ == "__main__":
    main()
