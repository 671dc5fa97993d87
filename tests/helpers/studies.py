"""The command line of a study of seeded random problems."""

import argparse
import multiprocessing
import sys


def conduct(description, run, promises):
    """Run the seeds that the arguments name on two processes, and exit with the verdict."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("count", type=int, help="the number of problems")
    args = parser.parse_args()
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        results = pool.map(run, range(args.first, args.first + args.count), chunksize=1)
        pool.close()  # or the workers get SIGTERM, which PETSc reports as a crash
        pool.join()
    verdicts = dict(promises(results))
    print(
        *(f"{'met   ' if held else 'MISSED'} {text}" for text, held in verdicts.items()), sep="\n"
    )
    sys.exit(not all(verdicts.values()))
