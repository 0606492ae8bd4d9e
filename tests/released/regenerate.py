"""Record what a released commit gives, for `test_released.py` to hold later ones to.

python tests/released/regenerate.py COMMIT
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import zipfile
from pathlib import Path

HERE = Path(__file__).resolve().parent


def record(target, folder):
    from released import calls, third

    assert Path(calls.polars_cast.__file__).is_relative_to(folder), "this is not the commit's code"
    panel = calls.make_panel()
    sales = third.make_sales()
    results = calls.results(panel, sales, folder)
    tables = {f"results/{name}": table for name, table in results.items()}
    with zipfile.ZipFile(target, "w", zipfile.ZIP_LZMA) as archive:
        archive.writestr("surface.json", json.dumps(calls.surface(panel), indent=1))
        for name, table in (tables | {"panel": panel, "sales": sales}).items():
            archive.writestr(name, table.write_ipc_stream(None).getvalue())
        for path in sorted((folder / "whole").iterdir()):
            archive.writestr(f"directory/{path.name}", path.read_bytes())
        if hasattr(calls.polars_cast, "design"):  # which came with object stores
            for name, contents in stored_objects(sales, folder):
                archive.writestr(f"prefix/{name}", contents)


def stored_objects(sales, folder):
    """The names and contents of all that a run leaves under its prefix."""
    from object_server import BUCKET, serve
    from released import third

    with serve(folder / "store") as server:
        third.polars_cast.infer_partitioned(
            sales,
            f"s3://{BUCKET}/result",
            **third.NAMES,
            estimator="seasonal",
            memory_budget=400_000,
            storage_options=server.options,
        )
        for entry in server.client.list_objects_v2(Bucket=BUCKET)["Contents"]:
            stored = server.client.get_object(Bucket=BUCKET, Key=entry["Key"])
            yield entry["Key"].removeprefix("result/"), stored["Body"].read()


def main(commit):
    tree = subprocess.check_output(["git", "archive", commit, "polars_cast"], cwd=HERE.parents[1])
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(tree)) as files:
        files.extractall(folder, filter="data")
        command = [sys.executable, __file__, HERE / f"{commit}.zip", folder]
        path = os.pathsep.join([folder, str(HERE.parent), str(HERE.parents[1] / "benchmarks")])
        subprocess.run(command, check=True, env=os.environ | {"PYTHONPATH": path})


if __name__ == "__main__":
    if len(sys.argv) == 3:
        record(*map(Path, sys.argv[1:]))
    else:
        main(*sys.argv[1:])
