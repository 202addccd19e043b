"""Run the README's examples against an installed copy that has no extras."""

import re
import sys
from importlib import resources
from pathlib import Path

names = {}
for code in re.findall(r"^```python\n(.*?)^```", Path(sys.argv[1]).read_text(), re.M | re.S):
    exec(code, names)

package = resources.files("gpytorch_het")
assert str(package).startswith(sys.prefix), f"{package} is not the installed copy"
assert package.joinpath("py.typed").is_file()

try:
    sys.modules["gpytorch_het"].plotting.plot_fit(names["model"])
except ImportError as error:
    assert "gpytorch_het[plot]" in str(error)
else:
    sys.exit("matplotlib is installed, so this environment is not clean")
