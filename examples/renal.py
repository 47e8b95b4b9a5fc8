"""The renal analysis of Asar et al., from the data to the referral list.

With no file it uses a simulated cohort. The real one, srft_data.rda, has the same columns.
"""

import argparse

import ngme

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", nargs="?", help="with the columns id, egfr, sex, bage, fu and pwl")
parser.add_argument("--subjects", type=int, default=22_910, help="of the simulated cohort")
options = parser.parse_args()
data = ngme.read(options.file) if options.file else ngme.datasets.simulate_renal(options.subjects)

formula = "log(egfr) ~ sex + bage + fu + pwl + (1 | id)"
gaussian = ngme.fit(formula, data, process=ngme.IntegratedRandomWalk("fu"))
fit = ngme.fit(formula, data, process=ngme.IntegratedRandomWalk("fu", "nig"), noise="nig")
print(ngme.compare(gaussian, fit, names=["Gaussian", "NIG"]).to_string(), fit.summary(), sep="\n\n")
fit.save("renal.ngme")

# pwl is max(0, age - 56.5), so it grows by 1 a year once it is positive.
referral = {"kind": "nowcast", "below": -0.05, "derivatives": {"pwl": "pwl > 0"}}
data["nig"] = fit.predict(target="rate", **referral)["probability"]
data["gaussian"] = gaussian.predict(target="rate", **referral)["probability"]
latest = data.sort_values("fu").groupby("id").last()
print("\nPatients whose P(losing over 5% a year) is above 0.8 at their latest visit:")
print((latest[["gaussian", "nig"]] > 0.8).value_counts().unstack(fill_value=0))

# A patient with a long history who was stable at first and is now declining.
early = data[data["fu"] < 2].groupby("id")["nig"].max()
turned = (latest["nig"] - early)[data.groupby("id").size() >= 40].idxmax()
figure = fit.plot("patient", subject=turned, **referral)
figure.axes[0].set_title(f"Patient {turned}" if options.file else "A simulated patient")
figure.axes[1].set_xlabel("years of follow-up")
figure.savefig("referral.png", dpi=110)
print("\nWrote renal.ngme and referral.png")
