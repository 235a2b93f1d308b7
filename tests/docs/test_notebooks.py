import json
import re
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))
MOST_BYTES = 200_000


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_is_stored_with_pictures_small_and_clean(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    outputs = [output for cell in code for output in cell["outputs"]]

    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    assert any({"image/png", "image/jpeg"} & set(output.get("data", ())) for output in outputs)
    assert [o for o in outputs if o["output_type"] == "error" or o.get("name") == "stderr"] == []
    assert path.stat().st_size <= MOST_BYTES
    assert [cell["metadata"] for cell in cells if cell["metadata"]] == []
    text = "".join("".join(o.get("text") or o["data"].get("text/plain", "")) for o in outputs)
    assert re.findall(r"(?<![\w.])/\w+/\S+|\bat 0x\w+", text) == []
