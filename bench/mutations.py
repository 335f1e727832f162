"""Change each input of some small problems in turn, and list the changes that alter a result but no digest.

python -m bench.mutations
"""

import sys
import tempfile
from pathlib import Path

from tests.campaign import mutations


def main() -> int:
    failed = False
    with tempfile.TemporaryDirectory() as folder:
        sweeps = {f"net, {variant}": mutations.of_net(**keys) for variant, keys in mutations.NET_VARIANTS.items()}
        for name in ("16-six-matpower.m", "19-six-psse33.raw"):
            for variant, keys in mutations.CASE_VARIANTS.items():
                sweeps[f"{name}, {variant}"] = mutations.of_file(name, Path(folder), **keys)
        for variant in ("plain", "states", "outages"):
            sweeps[f"own formulas, {variant}"] = mutations.of_formulas(**mutations.CASE_VARIANTS[variant])
        for title, sweep in sweeps.items():
            labels, count = mutations.missed(sweep)
            print(f"{title}: {count} changes are told apart. Missed: {labels or 'none'}", flush=True)
            failed |= bool(labels)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
