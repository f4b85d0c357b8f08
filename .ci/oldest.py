"""Print pip constraints that pin each run-time dependency to the oldest version declared."""

import re
from importlib.metadata import requires

for requirement in requires("krcd") or ():
    bound = re.match(r"([\w.-]+)(?:\[.*?\])?>=([\d.]+)", requirement)
    if bound and not re.search(r'extra == "(test|dev|r)"', requirement):
        print(f"{bound[1]}=={bound[2]}")
