"""Wall time of a whole script: imports, compilation, sampling and checks.

python benchmarks/whole_script.py [sleepstudy | bfi]
"""

import os
import subprocess
import sys
import tempfile
import time


def fit(case, sampler):
    import larger
    import pymc as pm
    from problems import build

    import pymc_corrmh

    options = {"chains": 2, "cores": 2, "random_seed": 1}
    kind = "plain" if sampler == "nutpie" else "ours"
    with larger.model_of(larger.sleepstudy) if case == "sleepstudy" else build(case, kind) as model:
        if sampler == "sample()":
            pymc_corrmh.sample(**options)
        elif sampler == "step":
            pm.sample(step=pymc_corrmh.CholRowMetropolis(model.free_RVs), **options)
        else:
            pm.sample(nuts_sampler=sampler, **options)


def main(case="sleepstudy"):
    print("| Sampler | Seconds, empty caches | Seconds, warm caches |\n|---|---|---|")
    for sampler in ("sample()", "step", "nutpie"):
        with tempfile.TemporaryDirectory() as caches:
            places = {"NUMBA_CACHE_DIR": caches, "PYTENSOR_FLAGS": f"base_compiledir={caches}"}
            environment, seconds = os.environ | places | {"OPENBLAS_NUM_THREADS": "1"}, []
            for _ in range(2):
                start = time.perf_counter()
                command = [sys.executable, __file__, case, sampler]
                subprocess.run(command, env=environment, check=True, capture_output=True)
                seconds.append(time.perf_counter() - start)
        print(f"| {sampler} | {seconds[0]:.1f} | {seconds[1]:.1f} |", flush=True)


if __name__ == "__main__":
    (fit if len(sys.argv) == 3 else main)(*sys.argv[1:])
