"""Models that several tests share, so that each is compiled once."""

import numpy as np

# The paper's rules, as a user might write them again.
REWRITTEN = {
    "fields": {"v": {"change": "0 - v * q_v"}},
    "rules": {
        "growth": {"rate": "p - p * (u + i) / K"},
        "infection": {"rate": "v / (K / beta)"},
        "lysis": {"rate": "sqrt(q^2)"},
    },
}

LATENT = {
    "title": "A latent stage",
    "parameters": {"k": {"default": 0.1, "unit": "1/h", "meaning": "rate of onset"}},
    "cells": {"latent": {"kind": "infected"}},
    "rules": {"infection": {"does": "u -> latent"}, "onset": {"does": "latent -> i", "rate": "k"}},
}

# Cells that arrive, die and climb a fixed slope, and a rule of each kind that a setting can spoil.
WALKERS = {
    "parameters": {"S": 0, "mu": 0, "D_w": 0, "chi": 0, "w_0": 0, "late": 1e9, "fault": 0},
    "cells": {
        "w": {
            "kind": "other",
            "motility": "D_w",
            "towards": {"slope": "chi"},
            "initial": "w_0 * (r == 0)",
        }
    },
    "fields": {"slope": {"initial": "x + L"}},
    "rules": {
        "arrival": {"does": "-> w", "rate": "S"},
        "death": {"does": "w ->", "rate": "mu + fault * log(1 + (t >= late) * (2 - abs(x) * 10))"},
    },
}


def random_model(seed):
    """Every kind of entry, with rates of about 1/h at densities of about K."""
    rng = np.random.default_rng(seed)
    cells, fields = ["u", "i", "a", "b"], ["f", "g"]

    def pick(options):
        return options[rng.integers(len(options))]

    def factor():
        share = pick([*(f"{name} / K" for name in (*cells, "rho")), *fields])
        total = f"total({pick(cells)}) / (1 + total(rho))"
        forms = [share, f"exp(-{share})", f"{share} / (0.5 + {share})", f"sqrt({share})", total]
        forms += [
            f"min({share}, 0.7)",
            f"({share} > 0.2137)",
            f"log(2 + {share})",
            f"(1 + {share})^-1.5",
        ]
        return pick(
            [
                *forms,
                "abs(x + 2 * y - z) * 3",
                "(t >= 0.3)",
                "(r < 0.15)",
                "total(f) / (1 + total(f))",
            ]
        )

    def rate(size=1.0):
        return f"{size * rng.uniform(0.3, 1):.3g} * ({factor()} + {factor()} * {factor()})"

    model = {"cells": {}, "fields": {}, "rules": {}}
    for name in cells[2:]:
        moves = pick([{}, {"motility": rate(2e-3)}, {"motility": 2e-3, "pressure": rate(2e-3)}])
        kind = pick([{"kind": "uninfected"}, {"kind": "infected"}, {"kind": "other"}])
        kind |= {"crowds": True} if rng.random() < 0.5 else {}
        start = pick(["u / 3", "K / 5 * (x > 0)", "i + K / 10"])
        model["cells"][name] = kind | moves | {"initial": start}
    model["cells"][pick(cells[2:])]["towards"] = {pick(fields): rate(5e-3)}
    for name in fields:
        model["fields"][name] = {
            "diffusion": pick([0, 0.01, rate(0.01)]),
            "change": pick([f"-0.3 * {name}", f"{rate()} - {name} * {rate()}"]),
            "initial": pick(["u / K", "exp(-9 * r)", "x + L"]),
        }
    for number in range(4):
        cell, other, third = (pick(cells) for _ in range(3))
        forms = [f"{cell} ->", f"{cell} -> 2 {other} + {third}", f"{cell} -> {cell} + {other}"]
        rule = {"does": pick(forms), "rate": rate(0.4)}
        releases = {"releases": {pick(fields): f"{rate()} / K"}} if rng.random() < 0.5 else {}
        model["rules"][f"rule_{number}"] = rule | releases
    model["rules"]["turnover"] = {"does": "a -> 2 a", "rate": f"0.3 - {rate(0.5)}"}
    model["rules"]["arrival"] = {"does": f"-> {pick(cells)}", "rate": f"K * {rate(0.1)}"}
    return model
