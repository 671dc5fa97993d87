"""`python -m dolfinx_bspde demos [folder]` copies the demo programs."""

import argparse
import shutil
from pathlib import Path


def main() -> None:
    """Copy each demo that the folder does not have yet."""
    parser = argparse.ArgumentParser(prog="python -m dolfinx_bspde", description=__doc__)
    parser.add_argument("command", choices=["demos"])
    parser.add_argument("folder", nargs="?", type=Path, default="demos")
    folder = parser.parse_args().folder
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for demo in sorted((Path(__file__).parent / "demos").glob("*.py")):
            if (copy := folder / demo.name).exists():
                print(f"kept your {copy}")
            else:
                shutil.copyfile(demo, copy)
                print(f"{copy}: {demo.read_text(encoding='utf-8').splitlines()[0].strip('"')}")
    except OSError as error:
        parser.exit(1, f"Cannot copy the demos to {folder}: {error}\n")


if __name__ == "__main__":
    main()
