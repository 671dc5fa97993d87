"""The command line of a study of seeded random problems."""

import argparse
import multiprocessing
import sys

from mpi4py import MPI

COMM = MPI.COMM_WORLD


def say(text):
    if COMM.rank == 0:
        print(text, flush=True)


def conduct(description, run, promises):
    """Run the seeds that the arguments name, and exit with the verdict.

    Under `mpiexec` the ranks share each solve. Otherwise two processes share the seeds.
    """
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("count", type=int, help="the number of problems")
    args = parser.parse_args()
    seeds = range(args.first, args.first + args.count)
    if COMM.size > 1:
        results = [run(seed) for seed in seeds]
    else:
        with multiprocessing.get_context("spawn").Pool(2) as pool:
            results = pool.map(run, seeds, chunksize=1)
            pool.close()  # or the workers get SIGTERM, which PETSc reports as a crash
            pool.join()
    verdicts = dict(promises(results))
    for text, held in verdicts.items():
        say(f"{'met   ' if held else 'MISSED'} {text}")
    sys.exit(not all(verdicts.values()))
