"""Borrowing for one quantity q alone: the control level, or one coefficient.

    H(q)     = ∫ Π_s L_s(q + δ_s)^α_s p(δ) dδ
    prior(θ) = π₀(the other parameters) · [(1 − v) · π₀(q) H(q) / c + v · vague(q)]

`quantity` says what q is, and `studies` reduces each study to its likelihood L_s(q). The methods in
`borrowing` choose α, δ and v as they always do. `prior` then tabulates the bracket, and `posterior`
combines that table with one fit of the current data. `problem` holds these steps together.
"""
