"""Nine bivariate Box-Cox t densities: the first figure of Morán-Vásquez and Ferrari's paper.

Each panel changes the one before it. Usage: python densities.py [figure.png]
"""

import sys

import matplotlib.pyplot as plt

from bcell import BoxCoxEllipticalDistribution, plots
from bcell.families import StudentT

path = sys.argv[1] if len(sys.argv) > 1 else "densities.png"

now = {"μ₁": 5, "μ₂": 4, "λ₁": -1, "λ₂": 1.5, "σ₁₁": 0.5, "σ₂₂": 0.3, "σ₁₂": -0.2, "df": 3}
changes = [
    {},
    {"σ₁₂": 0},
    {"σ₁₂": 0.2},
    {"μ₁": 3.5},
    {"σ₂₂": 0.2},
    {"λ₂": -1.5},
    {"λ₁": 1, "λ₂": 1},
    {"λ₂": 2},
    {"df": 10},
]


def describe(values):
    return ", ".join(f"{name} = {value}" for name, value in values.items())


fig = plt.figure(figsize=(17, 9), layout="constrained")
fig.suptitle(f"Bivariate Box–Cox t densities, starting from {describe(now)}")
for letter, change, panel in zip("abcdefghi", changes, fig.subfigures(3, 3).flat, strict=True):
    now |= change
    law = BoxCoxEllipticalDistribution(
        mu=[now["μ₁"], now["μ₂"]],
        lmbda=[now["λ₁"], now["λ₂"]],
        dispersion=[[now["σ₁₁"], now["σ₁₂"]], [now["σ₁₂"], now["σ₂₂"]]],
        family=StudentT(now["df"]),
    )
    flat, solid = panel.add_subplot(1, 2, 1), panel.add_subplot(1, 2, 2, projection="3d")
    plots.contours(law, levels=[0.04, 0.02, 0.01, 0.005], log=False, ax=flat)
    plots.surface(law, log=False, ax=solid)
    flat.set(xlim=(0, 14), ylim=(0, 14), title=f"({letter}) {describe(change)}")
    flat.get_legend().set_visible(letter == "a")
    solid.set_zlabel("")
    print(f"({letter}) mass {law.mass:.4f}, medians {law.median().round(2)}")

fig.savefig(path, dpi=90)
plt.close(fig)
print(f"Wrote {path}")
