"""Blood metals from a laboratory's text to centiles, and a day's alcohol with its zeros.

Usage: python limits_and_zeros.py [chart.png]
"""

import sys

import matplotlib.pyplot as plt
import pandas as pd

from bcell import BoxCoxElliptical, datasets, plots

path = sys.argv[1] if len(sys.argv) > 1 else "limits_and_zeros.png"

# The table as the laboratory would send it.
lab = datasets.load_metals()
for name, limit in {"cadmium": 0.1, "mercury": 0.28}.items():
    lab[name] = lab[name].astype(str).mask(lab[name] <= limit, f"<{limit}")
print(lab[["sex", "age", "cadmium", "mercury"]].head(8), end="\n\n")

blood = BoxCoxElliptical.from_formula("cadmium + mercury ~ bs(age, df=4) + sex", lab).fit()
print(blood.summary())

print("\nWomen's median and 95th centile of mercury (µg/L), with 95% intervals")
women = pd.DataFrame({"sex": "Female", "age": [25, 50, 75]}).set_index("age", drop=False)
centiles = blood.get_prediction(women, which="quantile", q=[0.5, 0.95]).summary_frame()
print(centiles["mercury"].round(2).to_string())

print("\nThe first cases, with conditional medians in place of the text")
print(blood.impute().head(8).round(3), end="\n\n")

diet = datasets.load_diet().query("energy > 0")
curve = "bs(age, df=3) + sex"
intake = BoxCoxElliptical.from_formula(
    f"energy + alcohol ~ {curve}", diet, zeros=f"~ {curve}"
).fit()
print(intake.summary())

print("\nMen's alcohol on one day (g)")
men = women.assign(sex="Male")
table = {
    "share with none": intake.predict(men, which="zero"),
    "90th centile": intake.predict(men, which="quantile", q=0.9),
    "share above 28 g": intake.probability(men, lower={"alcohol": 28}),
}
print(pd.DataFrame({title: values["alcohol"] for title, values in table.items()}).round(2))

fig, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
levels = [0.1, 0.5, 0.75, 0.9, 0.97]
plots.centiles(blood, "age", {"sex": "Female"}, responses="mercury", q=levels, ax=axes[0])
plots.centiles(intake, "age", {"sex": "Male"}, responses="alcohol", q=levels, ax=axes[1])
axes[0].set(xlabel="age (years)", ylabel="blood mercury (µg/L)")
axes[1].set(xlabel="age (years)", ylabel="alcohol (g)")
fig.savefig(path, dpi=90)
plt.close(fig)
print(f"\nWrote {path}")
