"""Wall time of a whole script that fits bfi: imports, compilation, sampling and checks."""

import os
import subprocess
import sys
import tempfile
import time

ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1"}


def fit_bfi(sampler):
    import pymc as pm
    from problems import build

    from pymc_corrmh import CholRowMetropolis

    with build("bfi", "ours" if sampler == "ours" else "plain"):
        options = {"step": CholRowMetropolis()} if sampler == "ours" else {"nuts_sampler": sampler}
        pm.sample(chains=2, cores=2, random_seed=1, **options)


def main():
    print("| Sampler | Seconds, empty caches | Seconds, warm caches |\n|---|---|---|")
    for sampler, threads in (("ours", {}), ("nutpie", {}), ("nutpie", ONE_THREAD)):
        with tempfile.TemporaryDirectory() as caches:
            places = {"NUMBA_CACHE_DIR": caches, "PYTENSOR_FLAGS": f"base_compiledir={caches}"}
            seconds = []
            for _ in range(2):
                start = time.perf_counter()
                command = [sys.executable, __file__, sampler]
                subprocess.run(
                    command, env=os.environ | places | threads, check=True, capture_output=True
                )
                seconds.append(time.perf_counter() - start)
        label = sampler + ", one BLAS thread" * bool(threads)
        print(f"| {label} | {seconds[0]:.1f} | {seconds[1]:.1f} |", flush=True)


if __name__ == "__main__":
    fit_bfi(sys.argv[1]) if sys.argv[1:] else main()
