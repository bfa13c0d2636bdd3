"""Print pip constraints that hold every dependency at the lowest version that we declare."""

import re
import tomllib
from pathlib import Path

for requirement in tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"][
    "dependencies"
]:
    versions, _, marker = requirement.partition(";")
    if found := re.match(r"([\w-]+)>=([\d.]+)", versions):
        print(f"{found[1]}=={found[2]}" + (f";{marker}" if marker else ""))
