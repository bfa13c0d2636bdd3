"""The interface to Bambi and PyMC. No other code knows their internals or their versions.

`two_source_model` builds Bambi's model of the current data, and is the place to start.
`read_design` and `read_priors` copy that model into the plain objects that the array code uses. For
NUTS, `likelihood` writes the log-likelihood of any rows as a PyTensor graph, `potential` adds the
history's to the PyMC model, and `sampling` runs it. `results` and `workflows` read and write ArviZ
results. `versions` hides the differences between the two supported generations of these libraries,
and `patches` corrects their faults.

Bambi's words are used throughout. A "component" is one parameter of the likelihood, such as the
mean or σ, with its formula or prior. The "parent" is the component that the main formula models.
"Common" and "group-specific" terms are fixed and random effects.
"""
