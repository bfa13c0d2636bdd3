"""Reword the package's messages for a reader who does not use the package.

A warning or an error first says what was found, and then how to remedy it, often in Python. The
body of a report keeps the finding. Its last part gives the whole message, for the analyst.
"""

import re

from bambi_ppdcpp.wording import brief

# The names of columns, levels and studies, which messages quote. They may hold any character.
QUOTED = re.compile(r"""(?<![\w=(\[])'(?:[^']|'(?=\w))*'|(?<![\w=(\[])"[^"]*\"""")
CODE = re.compile(
    r"`|\w=\S|\w\(|\w\[['\"]|= \S+\.\w+\(|\b(planning|pandas|bambi)\.\w|\bsee sensitivity"
)
SENTENCE_END = re.compile(r"(?<=\.)(?<!et al\.)(?<!\.\.\.) (?=\S)")
CLAUSE_END = re.compile(r"[:;] ")
# Code in a finding itself, with the words that stand for it.
REWORDINGS = {
    r"^With share='level',": "With a shared level,",
    # Its count of patients would be a second one in part 1.
    r"^Borrowing cost precision: .*": "Borrowing cost precision in the estimate of the effect.",
    r"^trim=.*? dropped": "Trimming dropped",
}
# PyMC's names for the parameters of a distribution, and those of a textbook.
SYMBOLS = {"mu": "μ", "sigma": "σ", "nu": "ν", "lam": "λ", "alpha": "α", "beta": "β", "tau": "τ"}
DISTRIBUTION = re.compile(
    r"\b([A-Z]\w+)\(((?:(?:" + "|".join(SYMBOLS) + r"|lower|upper)=[-+.\de]+(?:, )?)+)\)"
)
SMALL_P_VALUE = re.compile(r"\bp = (0\.000\d*|[\d.]+e-\d+|0(?![.\d]))")
EXPONENT = re.compile(r"(?<![\w.])\d+(\.\d+)?e[-+]\d+\b")


def finding(message: str) -> str:
    """The message up to its first code, with its numbers as a journal would print them."""
    for pattern, words in REWORDINGS.items():
        message = re.sub(pattern, words, message)
    masked = _masked(message)
    if code := CODE.search(masked):
        before = masked[: code.start() + 1]
        ends = [*SENTENCE_END.finditer(before)] or [*CLAUSE_END.finditer(before)]
        if not ends:
            return "A message that is worded in terms of the software is in part 7."
        message = message[: ends[-1].start()].removesuffix(".") + "."
    return _with_journal_numbers(message)


def has_code(message: str) -> bool:
    return bool(CODE.search(_masked(message)))


def first_sentence(text: str) -> str:
    end = SENTENCE_END.search(_masked(text))
    return text[: end.start()] if end else text


def without_code(text: str) -> str:
    """A method's account of itself, without any sentence that gives its settings as code.

    A distribution such as HalfNormal(sigma=1) is rewritten as HalfNormal(σ = 1).
    """

    def rewritten(match: re.Match[str]) -> str:
        pairs = (argument.split("=") for argument in match[2].split(", "))
        values = [f"{SYMBOLS.get(name, name)} = {brief(float(value), 6)}" for name, value in pairs]
        return f"{match[1]}({', '.join(values)})"

    sentences = SENTENCE_END.split(DISTRIBUTION.sub(rewritten, text))
    return " ".join(sentence for sentence in sentences if not re.search(r"`|\w=\S", sentence))


def _masked(text: str) -> str:
    """The text with each quoted name blanked out, so that positions in it stay the same."""
    return QUOTED.sub(lambda match: "#" * len(match[0]), text)


def _with_journal_numbers(text: str) -> str:
    pieces, names = QUOTED.split(text), [*QUOTED.findall(text), ""]
    for position, piece in enumerate(pieces):
        piece = SMALL_P_VALUE.sub("p < 0.001", piece)
        piece = EXPONENT.sub(lambda match: brief(float(match[0]), 4), piece)
        pieces[position] = re.sub(r"(?<=[ (\[])-(?=\d)", "−", piece)
    return "".join(piece + name for piece, name in zip(pieces, names, strict=True))
