import shutil
import subprocess
import sys
from pathlib import Path

import stemwalk_station

SCRIPT = """
from pathlib import Path
from stemwalk_station.stages.engine.run import Run
import stemwalk_station.method as method
print(Run(Path("cache")).cached("stems", "the same input", lambda: print("measured") or method.ANSWER))
"""


def test_a_changed_source_file_redoes_its_stage(tmp_path):
    package = tmp_path / "stemwalk_station"
    shutil.copytree(Path(stemwalk_station.__file__).parent, package, ignore=shutil.ignore_patterns("__pyc*"))
    source = package / "method.py"

    def run(text):
        source.write_bytes(text)
        command = [sys.executable, "-B", "-c", SCRIPT]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
        return done.stdout.split()

    assert run(b"ANSWER = 1\n") == ["measured", "1"]
    assert run(b"ANSWER = 1\r\n") == ["1"]
    assert run(b"ANSWER = 2\n") == ["measured", "2"]
