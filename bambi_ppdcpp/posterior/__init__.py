"""Posteriors and marginal likelihoods, computed on arrays without PyMC or any compilation.

With a weight wᵢ on each row, which is 1 for current data and α for historical data,

    log p(θ | data) = log π₀(θ) + Σᵢ wᵢ log f(yᵢ | θ) + constant.

The inputs are a model (`model_spec`), its initial prior π₀ (`priors`, `default_priors`), and the
prior that a borrowing method builds from the historical data (`mixture`). `engine` is the entry
point. It fits each component of that prior (`components`), in closed form or by quadrature for a
Gaussian linear model (`gaussian`) and otherwise by importance sampling (`log_posterior`,
`importance`, `points`). `mixture_posterior` combines the components, and `summaries` reports them.

`evidence`, `mle` and `effective_sample_size` give quantities that borrowing methods and diagnostics
need. `quadrature` integrates two-arm binary trials with no Monte Carlo error. `mixture_prior` is
a prior on one quantity that a protocol can print, and `mixture_em` fits it to draws.
"""
