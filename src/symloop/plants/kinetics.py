"""Rate laws that several plants share."""

import sympy as sp


def monod(substrate: sp.Expr, half_saturation: sp.Expr) -> sp.Expr:
    """Return ``S / (K + S)``, which rises from 0 to 1 and is a half at ``S = K``."""
    return substrate / (half_saturation + substrate)


def inhibition(inhibitor: sp.Expr, half_saturation: sp.Expr) -> sp.Expr:
    """Return ``K / (K + S)``, which falls from 1 to 0 and is a half at ``S = K``."""
    return half_saturation / (half_saturation + inhibitor)
