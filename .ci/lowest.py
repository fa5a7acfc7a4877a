"""Print the lowest versions that pyproject.toml allows, as requirements."""

import sys

from project import SETTINGS

for requirement in SETTINGS["build-system"]["requires"] + SETTINGS["project"]["dependencies"]:
    versions, semicolon, marker = requirement.partition(";")  # a marker has its own >=
    if ">=" not in versions:
        sys.exit(f"{requirement} has no lower bound")
    print(versions.replace(">=", "==") + semicolon + marker)
