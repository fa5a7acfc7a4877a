"""Print the lowest versions that pyproject.toml allows, as requirements."""

import sys
from pathlib import Path

import tomllib

settings = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))
for requirement in settings["build-system"]["requires"] + settings["project"]["dependencies"]:
    if ">=" not in requirement:
        sys.exit(f"{requirement} has no lower bound")
    print(requirement.replace(">=", "=="))
