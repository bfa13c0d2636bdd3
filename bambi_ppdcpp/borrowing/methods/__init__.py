"""The borrowing methods, one to a file.

- Rules that choose the power prior's weight α: `ppdcpp`, `cpp`, `elastic`, `equivalence` and
  `empirical_bayes`. `power_prior` applies them, and `residuals` is shared by the middle three.
- A prior on α: `normalized`.
- A random shift of each study: `meta_analytic` and `commensurate`, both built on `drift`.
- Mixtures with a vague prior: `robust` and `sam`.
"""
