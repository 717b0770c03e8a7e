"""The Kalman decomposition in exact arithmetic, with the conditions under which it changes.

The matrices' entries are rational functions of the symbols, so each rank is the generic one: it
holds for all values but those that the conditions name. See R. E. Kalman, "Mathematical description
of linear dynamical systems", J. SIAM Control 1(2), 1963.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations, islice
from typing import Any

import sympy as sp
from sympy.polys.matrices import DomainMatrix
from sympy.polys.rings import PolyElement

_MOST_MINORS = 500  # each is a symbolic determinant, and their number grows combinatorially


def exact_structure(*matrices: sp.Matrix) -> dict[str, Any]:
    """Return the Kalman decomposition of ``A, B, C``, by the names of ExactDecomposition's fields.

    Those are the transformation T, the block form of A, B and C, the sizes of the blocks, and the
    conditions under which the controllable or the observable rank drops.
    """
    (A, B, C), originals = _as_rational_functions(matrices)

    # Subspaces do not change with a common factor, and polynomials are far quicker than fractions.
    a, b, c = (M.clear_denoms(convert=True)[1] for M in (A, B, C))
    controllability = _krylov(a, b)
    observability = _krylov(a.transpose(), c.transpose())  # the transpose of the usual matrix
    controllable, observable = _basis(controllability), _basis(observability)

    T, sizes = _kalman_basis(controllable, observable)
    T = T.convert_to(A.domain)
    inverse = T.inv()
    denominators = [factor for M in (A, B, C) for factor in _denominator_factors(M)]

    def in_symbols(M: DomainMatrix) -> sp.ImmutableMatrix:
        return M.to_Matrix().applyfunc(sp.factor).xreplace(originals).as_immutable()

    def drops(krylov: DomainMatrix, basis: DomainMatrix) -> tuple[sp.Basic, ...]:
        return _rank_drops(krylov, basis.shape[1], denominators, originals)

    return {
        "T": in_symbols(T),
        "A": in_symbols(inverse * A * T),
        "B": in_symbols(inverse * B),
        "C": in_symbols(C * T),
        "sizes": sizes,
        "controllability_drops": drops(controllability, controllable),
        "observability_drops": drops(observability, observable),
    }


def _as_rational_functions(
    matrices: Sequence[sp.Matrix],
) -> tuple[list[DomainMatrix], dict[sp.Dummy, sp.Expr]]:
    """Return the matrices over one field of fractions, and what each new symbol stands for.

    Anything that is not rational in the symbols, such as ``exp(-E/T)``, becomes one more symbol.
    """
    exact = [M.applyfunc(lambda e: sp.nsimplify(e, rational=True)) for M in matrices]
    parts = {e for M in exact for e in M.atoms(sp.Function, sp.Pow, sp.NumberSymbol)}
    irrational = [e for e in parts if not (e.is_Pow and e.exp.is_Integer)]
    # Their order decides the sign in which a condition is written, so it must repeat.
    irrational.sort(key=sp.default_sort_key)
    stand_ins = {e: sp.Dummy(f"part{i:04d}") for i, e in enumerate(irrational)}
    exact = [M.xreplace(stand_ins) for M in exact]
    symbols = {symbol for M in exact for symbol in M.free_symbols}
    field = sp.ZZ.frac_field(*sorted(symbols or {sp.Dummy()}, key=str))  # it needs one at least
    converted = []
    for M in exact:
        rows = [[field.from_sympy(e) for e in row] for row in M.tolist()]
        converted.append(DomainMatrix(rows, M.shape, field))
    return converted, {dummy: e for e, dummy in stand_ins.items()}


def _denominator_factors(M: DomainMatrix) -> list[PolyElement]:
    denominator, _ = M.clear_denoms()
    _, factors = denominator.element.factor_list()
    return [factor for factor, _multiplicity in factors]


def _kalman_basis(
    controllable: DomainMatrix, observable: DomainMatrix
) -> tuple[DomainMatrix, tuple[int, ...]]:
    """Return a basis of the state space in four blocks, and their sizes.

    The blocks are controllable but unobservable; controllable and observable; neither; and
    observable but uncontrollable. Each adds only the columns that the earlier ones do not span.
    """
    n = controllable.shape[0]
    controllable_only = controllable * _null_space(observable.transpose() * controllable)
    unobservable = _null_space(observable.transpose())
    identity = DomainMatrix.eye(n, controllable.domain).to_dense()

    T = identity[:, :0]
    sizes = []
    for subspace in (_basis(controllable_only), controllable, _basis(unobservable), identity):
        candidates = T.hstack(subspace)
        _, _, pivots = candidates.rref_den()
        sizes.append(len(pivots) - T.shape[1])
        T = candidates.extract(range(n), pivots)
    return T, tuple(sizes)


def _krylov(A: DomainMatrix, B: DomainMatrix) -> DomainMatrix:
    """Return [B, AB, ...], which is sound here because nothing is rounded."""
    blocks = [B]
    for _ in range(A.shape[0] - 1):
        blocks.append(A * blocks[-1])
    return DomainMatrix.hstack(*blocks)


def _basis(M: DomainMatrix) -> DomainMatrix:
    """Return the simplest basis of the columns."""
    echelon, _, pivots = M.transpose().rref_den()
    n = M.shape[0]
    if len(pivots) == n:
        return DomainMatrix.eye(n, M.domain).to_dense()
    columns = []
    for i in range(len(pivots)):
        _, row = echelon[i, :].primitive()  # without the common factor of its entries
        columns.append(row.to_dense().transpose())
    return M[:, :0].to_dense().hstack(*columns)


def _null_space(M: DomainMatrix) -> DomainMatrix:
    """Return a basis of the null space, as columns."""
    if 0 in M.shape:
        return DomainMatrix.eye(M.shape[1], M.domain).to_dense()
    return M.nullspace().transpose().to_dense()


def _rank_drops(
    krylov: DomainMatrix,
    rank: int,
    denominators: Sequence[PolyElement],
    originals: Mapping[sp.Dummy, sp.Expr],
) -> tuple[sp.Basic, ...]:
    """Return conditions, any one of which makes every minor of the generic rank vanish.

    The ``denominators`` cannot vanish, so they are divided out of the minors.
    """
    if rank == 0:
        return ()
    n, width = krylov.shape
    M = krylov[:, : rank * width // n]  # blocks after the first `rank` add nothing to the rank
    choices = (
        (rows, columns)
        for columns in combinations(range(M.shape[1]), rank)
        for rows in combinations(range(n), rank)
    )
    minors = set()
    common = M.domain.zero  # their greatest common divisor
    for rows, columns in islice(choices, _MOST_MINORS):
        minor = M.extract(rows, columns).det()
        if not minor:
            continue
        for denominator in denominators:
            while not minor.rem(denominator):
                minor = minor.exquo(denominator)
        if minor.is_ground:  # a constant never vanishes
            return ()
        minors.add(minor)
        common = common.gcd(minor)
    if next(choices, None):
        raise OverflowError("too many minors to state every condition")

    def vanishes(e: sp.Expr) -> sp.Eq:
        return sp.Eq(e.xreplace(originals), 0, evaluate=False)

    # Either a common factor vanishes, or all that is left of the minors does at once.
    _, factors = common.factor_list()
    conditions = [vanishes(factor.as_expr()) for factor, _multiplicity in factors]
    quotients = [minor.exquo(common) for minor in minors]
    if not any(quotient.is_ground for quotient in quotients):
        basis = sp.groebner([quotient.as_expr() for quotient in quotients], order="grevlex").exprs
        if basis != [1]:  # which would mean that they have no common zero
            conditions.append(sp.And(*(vanishes(sp.factor(e)) for e in basis)))
    return tuple(conditions)
