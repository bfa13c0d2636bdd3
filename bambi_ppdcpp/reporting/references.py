"""The works that a methods section cites."""

REFERENCES = {
    "Capretto et al., 2022": (
        "Capretto T, Piho C, Kumar R, Westfall J, Yarkoni T, Martin OA (2022). Bambi: a simple "
        "interface for fitting Bayesian linear models in Python. Journal of Statistical Software "
        "103(15)."
    ),
    "Duan et al., 2006": (
        "Duan Y, Ye K, Smith EP (2006). Evaluating water quality using power priors to "
        "incorporate historical information. Environmetrics 17(1), 95–106."
    ),
    "Gravestock and Held, 2017": (
        "Gravestock I, Held L (2017). Adaptive power priors with empirical Bayes for clinical "
        "trials. Pharmaceutical Statistics 16(5), 349–360."
    ),
    "Hobbs et al., 2011": (
        "Hobbs BP, Carlin BP, Mandrekar SJ, Sargent DJ (2011). Hierarchical commensurate and "
        "power prior models for adaptive incorporation of historical information in clinical "
        "trials. Biometrics 67(3), 1047–1056."
    ),
    "Ibrahim and Chen, 2000": (
        "Ibrahim JG, Chen M-H (2000). Power prior distributions for regression models. "
        "Statistical Science 15(1), 46–60."
    ),
    "Jiang et al., 2023": (
        "Jiang, Nie and Yuan (2023). Elastic priors to dynamically borrow information from "
        "historical data in clinical trials. Biometrics."
    ),
    "Neuenschwander et al., 2010": (
        "Neuenschwander B, Capkun-Niggli G, Branson M, Spiegelhalter DJ (2010). Summarizing "
        "historical information on controls in clinical trials. Clinical Trials 7(1), 5–18."
    ),
    "Neuenschwander et al., 2020": (
        "Neuenschwander B, Weber S, Schmidli H, O'Hagan A (2020). Predictively consistent prior "
        "effective sample sizes. Biometrics 76(2), 578–587."
    ),
    "Pan et al., 2017": "Pan, Yuan and Xia (2017), as described by Wang et al.",
    "Rosenbaum and Rubin, 1983": (
        "Rosenbaum PR, Rubin DB (1983). The central role of the propensity score in "
        "observational studies for causal effects. Biometrika 70(1), 41–55."
    ),
    "Schmidli et al., 2014": (
        "Schmidli H, Gsteiger S, Roychoudhury S, O'Hagan A, Spiegelhalter D, Neuenschwander B "
        "(2014). Robust meta-analytic-predictive priors in clinical trials with historical "
        "control information. Biometrics 70(4), 1023–1032."
    ),
    "Viele et al., 2014": (
        "Viele K, Berry S, Neuenschwander B, et al. (2014). Use of historical control data for "
        "assessing treatment effects in clinical trials. Pharmaceutical Statistics 13(1), 41–54."
    ),
    "Wang et al.": (
        "Wang, Zhang, Kang and Zhang. PPD-CPP: Pointwise predictive density calibrated-power "
        "prior in dynamically borrowing historical information."
    ),
    "Yang et al., 2023": (
        "Yang P, Zhao Y, Nie L, Vallejo J, Yuan Y (2023). SAM: self-adapting mixture prior to "
        "dynamically borrow information from historical data in clinical trials. Biometrics "
        "79(4), 2857–2868."
    ),
}


def cited_in(text: str) -> list[str]:
    return [reference for citation, reference in REFERENCES.items() if citation in text]
