"""Prints the lower bounds in pyproject.toml as exact versions, for pip's --constraint."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["cluster"], *extras["formats"]]:
    name, floor = re.match(r"([\w-]+).*?>=([\d.]+)", requirement).groups()
    print(f"{name}=={floor}")
