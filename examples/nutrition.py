"""The application of Morán-Vásquez and Ferrari's paper, on NHANES men aged 60 and over."""

from itertools import combinations

import pandas as pd

import bcell

nutrients = ["protein", "fat", "fiber", "cholesterol"]
men = bcell.datasets.load_diet().query("sex == 'Male' and age >= 60")
men = men[(men[nutrients] > 0).all(axis=1)]

print(f"AIC of eight models for each pair of nutrients, {len(men)} men")
print("L: log, BC: Box-Cox, N: normal, t: Student's t, Ind-: independent responses\n")
fits = {f"{a}-{b}": bcell.fit_candidates(men[[a, b]]) for a, b in combinations(nutrients, 2)}
aic = pd.DataFrame({pair: bcell.compare(fits[pair])["aic"] for pair in fits}).T
aic = aic[["Ind-LN", "LN", "Ind-Lt", "Lt", "Ind-BCN", "BCN", "Ind-BCt", "BCt"]].rename_axis(
    columns=None
)
best = aic.idxmin(axis=1)
print(aic.round(1).assign(best=best).to_string())

print(f"\nThe best model for protein and fiber is {best['protein-fiber']}\n")
print(fits["protein-fiber"][best["protein-fiber"]].summary())

print("\nA regression of the two medians on age and body mass index\n")
res = bcell.BoxCoxElliptical.from_formula("protein + fiber ~ age + bmi", men, family="t").fit()
print(res.summary())

print("\nRatios of medians for one unit more of a covariate")
print(res.median_ratios().drop(columns="exact").round(4))

print("\nMedian intake (g a day) at a body mass index of 27")
new = pd.DataFrame({"age": [60, 70, 80], "bmi": 27}, index=["age 60", "age 70", "age 80"])
print(res.predict(new).round(1))
