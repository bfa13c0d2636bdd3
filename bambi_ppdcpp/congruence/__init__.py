"""The congruence of the current and the historical data, and the weight α that follows from it.

The congruence measure p_CM is a posterior predictive p-value: it asks how well the fit to one data
set predicts the other, and it is ½ when they agree. PPD-CPP uses these files in order:

1. `model_data` holds the data as arrays, and finds the rows that can be compared.
2. `comparison` sets one historical study against the current data.
3. `p_cm` computes p_CM and the discrepancy S. It uses `closed_form` for a Gaussian linear model,
   and otherwise `simulated`, with `mixed_models` for group-specific effects.
4. `calibration` turns S into α.
"""
