"""Redraw docs/images/guide.png, by running the guide up to its plot."""

import re
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"

guide = (DOCS / "guide.md").read_text(encoding="utf-8")
code = "".join(re.findall(r"```python\n(.*?)```", guide, re.DOTALL))
names = {}
exec(code.partition("solution.plot()")[0], names)
names["solution"].plot().savefig(DOCS / "images" / "guide.png", dpi=70)
