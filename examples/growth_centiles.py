"""A joint reference chart of girls' height and weight that chooses its own smoothness.

Usage: python growth_centiles.py [chart.png]
"""

import sys

import matplotlib.pyplot as plt
import pandas as pd

from bcell import BoxCoxElliptical, datasets, diagnostics, plots

path = sys.argv[1] if len(sys.argv) > 1 else "growth_centiles.png"

girls = datasets.load_growth().query("sex == 'Female'").dropna(subset=["height", "weight"])
curve = "~ s(age)"
res = BoxCoxElliptical.from_formula(
    "height + weight ~ s(age)",
    girls,
    family="normal",
    dispersion=curve,
    lmbda=curve,
    correlation=curve,
).fit()
print(res.summary())

print("\nThe share of girls below each centile, by age")
shares = diagnostics.coverage(res, [0.03, 0.5, 0.97], by=pd.cut(girls["age"], [1, 7, 13, 19]))
print(shares.round(3))

print("\nThe 97th centile of girls' height (cm) and weight (kg), with 95% intervals")
ages = pd.DataFrame({"age": [4, 8, 12, 16]}, index=pd.Index([4, 8, 12, 16], name="age"))
print(res.get_prediction(ages, which="quantile", q=0.97).summary_frame().round(1).to_string())

print("\nThe correlation of height and weight falls with age")
print(res.get_prediction(ages, which="correlation").summary_frame().round(2))

print("\nTwo girls of ten with the same weight")
new = pd.DataFrame({"age": 10, "height": [132, 156], "weight": 50}, index=["short", "tall"])
new["z weight"] = res.zscores(new)["weight"]
new["z weight given height"] = res.zscores(new, given="height")["weight"]
new["joint p"] = res.joint_score(new)["pvalue"]
print(new.round(3))

fig = plots.centiles(res, "age", q=[0.03, 0.15, 0.5, 0.85, 0.97])
fig.suptitle("Girls in NHANES 2017–2018: centiles with 95% bands")
fig.axes[0].set(xlabel="age (years)", ylabel="height (cm)")
fig.axes[1].set(xlabel="age (years)", ylabel="weight (kg)")
fig.savefig(path, dpi=90)
plt.close(fig)
print(f"\nWrote {path}")
