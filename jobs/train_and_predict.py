"""From a folder or a URI to a model and its predictions, as one job on the cluster.

It takes the arguments of `pushsaga run`, of which it needs --data and --out. The rows of
--test-data, or else those of --data, are scored into the folder `predictions` of the run.
"""

import argparse
import sys

from pushsaga_ray.cli import main
from pushsaga_ray.cluster.connection import use_running_cluster
from pushsaga_ray.storage.folder import Folder

if __name__ == "__main__":
    arguments = sys.argv[1 + (sys.argv[1:2] == ["--"]) :]
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--data", required=True)
    parser.add_argument("--test-data")
    parser.add_argument("--out", required=True)
    given = parser.parse_known_args(arguments)[0]
    use_running_cluster()
    if code := main(["run", *arguments]):
        sys.exit(code)
    predictions = Folder(given.out).below("predictions").full_location
    sys.exit(main(["predict", given.out, given.test_data or given.data, "--out", predictions]))
