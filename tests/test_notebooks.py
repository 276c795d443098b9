"""The stored outputs only: ``notebooks/run.py --quick --check`` executes the code."""

import json
import re
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
ABSOLUTE_PATH = re.compile(r"(?<![\w.<:/])(/[\w.-]+){2,}|\b[A-Z]:\\")


def test_all_are_here():
    assert sorted(int(path.name.split("-")[0]) for path in NOTEBOOKS) == list(range(1, 14))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_stored_from_one_clean_run(path):
    cells = [x for x in json.loads(path.read_text("utf-8"))["cells"] if x["cell_type"] == "code"]
    outputs = [output for cell in cells for output in cell["outputs"]]
    kinds = {kind for output in outputs for kind in output.get("data", ())}
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert not [output for output in outputs if output["output_type"] == "error"]
    assert "image/png" in kinds
    assert kinds <= {"image/png", "text/html", "text/plain"}  # no widgets
    for output in outputs:
        texts = [x for kind, x in output.get("data", {}).items() if kind != "image/png"]
        for text in [output.get("text", ""), *texts]:
            assert not ABSOLUTE_PATH.search("".join(text))
