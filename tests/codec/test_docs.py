import re
from pathlib import Path


def test_the_library_example_runs():
    page = (Path(__file__).parents[2] / "docs" / "code.md").read_text(encoding="utf-8")
    (example,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    names = {}
    exec(example, names)
    assert names["rebuilt"] == names["parity"][1]
