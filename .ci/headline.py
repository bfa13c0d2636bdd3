"""Run the headline call on an installed copy of the package, save its result, and report it."""

import warnings
from pathlib import Path

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    import arviz as az

    import bambi_ppdcpp as pp

    current, historical = pp.datasets.vaccine_trial()
    model = pp.PowerPriorModel("y ~ sex + age + vaccine", current, historical, borrow="ppdcpp-pw")
    idata = model.fit(progressbar=False, random_seed=1)
    idata.to_netcdf("headline.nc")
    table = pp.summarize(az.from_netcdf("headline.nc"))
    pp.plot_borrowing(idata).figure.savefig("headline.png")
    pp.report(model, "vaccine", idata, path="headline.html", progressbar=False)

ours = [w for w in caught if "bambi_ppdcpp" in w.filename or w.category is pp.BorrowingWarning]
assert not ours, [str(w) for w in ours]
assert "site-packages" in pp.__file__, pp.__file__
assert table["verdict"].item() == "borrowed", table
assert "<html" in Path("headline.html").read_text("utf-8")
print(f"The installed bambi-ppdcpp {pp.__version__} ran the headline call.")
