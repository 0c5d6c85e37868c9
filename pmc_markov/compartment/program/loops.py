"""The loops over a batch of particles in generated code. Each batched draw cuts them in two."""

import re

from pmc_markov.compartment.kernels.batches import DRAWN, FIRST_FREE

_CUT = "draw_exits(batch, last - first, stream)"
_LOOP = ["for i in range(np.uint64(last - first)):", "    j = i + np.uint64(first)"]
RESULT = f"rows[{DRAWN}, i]"


def batched_exits(arguments: list[str]) -> list[str]:
    """Lines after which `RESULT` holds a particle's draw."""
    return [*(f"rows[{k}, i] = {code}" for k, code in enumerate(arguments)), _CUT]


def over_particles(lines: list[str]) -> tuple[list[str], int]:
    """Loops that run one particle's `lines` for all, and how many rows their batch needs."""
    parts = "\n".join(lines).split(f"\n{_CUT}\n")
    made = [re.findall(r"^(v\d+) =", part, re.MULTILINE) for part in parts]
    read = [set(re.findall(r"v\d+", part)) for part in parts]
    row: dict[str, int] = {}  # of each variable that a later loop reads
    loops = []
    for k, part in enumerate(parts):
        body = ["stream[0] = streams[i]" if k else "random_kernels.branch(stream, origin, j)"]
        body += [f"{name} = rows[{r}, i]" for name, r in row.items() if name in read[k]]
        body += part.splitlines()
        for name in made[k]:
            if any(name in later for later in read[k + 1 :]):
                row[name] = FIRST_FREE + len(row)
                body.append(f"rows[{row[name]}, i] = {name}")
        loops += [*_LOOP, *(f"    {line}" for line in body)]
        if k + 1 < len(parts):
            loops += ["    streams[i] = stream[0]", _CUT]
    return loops, FIRST_FREE + len(row)
