"""Rate laws that several plants share."""

import sympy as sp


def monod(substrate: sp.Expr, affinity: sp.Expr) -> sp.Expr:
    return substrate / (affinity + substrate)
