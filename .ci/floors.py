"""Print a pip constraint for each lower bound that users' installs are promised."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
(everything,) = extras["all"]
promised = re.findall(r"\w+", everything.partition("[")[2])
for requirement in project["dependencies"] + [r for extra in promised for r in extras[extra]]:
    name, floor = requirement.split(">=")
    print(f"{name}=={floor}")
