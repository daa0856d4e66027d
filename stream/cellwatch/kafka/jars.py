"""Finding Java, and fetching Apache Kafka's jars with Maven."""

import hashlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from cellwatch.errors import CellwatchError
from cellwatch.jit import cache_home

_POM = Path(__file__).with_name("broker-pom.xml")
_GOAL = "org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy-dependencies"
_INSTALL = "`apt install default-jre-headless maven` or `brew install openjdk maven`"


def find_java() -> str:
    home = os.environ.get("JAVA_HOME")
    java = (home and shutil.which("java", path=Path(home, "bin"))) or shutil.which("java")
    said = subprocess.run([java, "-version"], capture_output=True, text=True).stderr if java else ""
    version = re.search(r'version "(\d+)', said)
    if not java or not version or int(version[1]) < 17:
        found = f"{java} is older" if version else "none was found"
        raise CellwatchError(
            f"a local broker needs Java 17 or newer, and {found}. Install it, with {_INSTALL}"
        )
    return java


def find_jars() -> Path:
    """The folder that holds the broker's jars, fetched on first use."""
    folder = cache_home() / f"kafka-{hashlib.sha256(_POM.read_bytes()).hexdigest()[:12]}"
    if folder.is_dir():
        return folder
    maven = shutil.which("mvn")
    if not maven:
        raise CellwatchError(
            f"a local broker needs Maven to fetch Apache Kafka once. Install it, with {_INSTALL}"
        )
    print(f"Fetching Apache Kafka into {folder} (once)", file=sys.stderr, flush=True)
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as work:
            Path(work, "pom.xml").write_bytes(_POM.read_bytes())  # Maven writes beside it
            command = [maven, "-B", "-q", _GOAL, "-DoutputDirectory=jars"]
            run = subprocess.run(command, cwd=work, capture_output=True, text=True)
            if run.returncode:
                said = (run.stdout + run.stderr).strip().partition("\n")[0]
                raise CellwatchError(f"Maven could not fetch Apache Kafka: {said}")
            Path(work, "jars").rename(folder)  # whole or not at all
    except OSError as error:
        if not folder.is_dir():  # else another process got there first
            raise CellwatchError(
                f"cannot write {folder}: {error.strerror}. Set CELLWATCH_CACHE_DIR"
            ) from error
    return folder
